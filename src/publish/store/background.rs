//! A runtime of its own for the requests to a bucket.
//!
//! A publisher's thread is often busy for minutes, hashing or measuring a disk. Its lease must be
//! renewed all the same.

use std::io;
use std::sync::LazyLock;

use tokio::runtime::{Builder, Handle, Runtime};

use crate::api::{Failure, Reason};

static RUNTIME: LazyLock<io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()
});

fn runtime() -> Result<&'static Handle, Failure> {
    match &*RUNTIME {
        Ok(runtime) => Ok(runtime.handle()),
        Err(error) => Err(Reason::FileError.because(format!("cannot start a thread: {error}"))),
    }
}

/// Blocks until the work is done, as a call to the file system does.
pub fn wait<T: Send>(work: impl Future<Output = Result<T, Failure>> + Send) -> Result<T, Failure> {
    let runtime = runtime()?;
    // The caller's thread belongs to another runtime, and so may not enter this one.
    std::thread::scope(
        |scope| match scope.spawn(|| runtime.block_on(work)).join() {
            Ok(outcome) => outcome,
            Err(panic) => std::panic::resume_unwind(panic),
        },
    )
}
