//! What the tests, the demo and the benchmarks share: real tools, local servers, and signed
//! repositories.

pub mod booting;
pub mod bucket;
pub mod cluster;
pub mod command;
pub mod constellation;
pub mod contract;
pub mod disk;
mod history;
pub mod initrd;
pub mod kernel_image;
pub mod keys;
pub mod log;
pub mod operator;
pub mod playground;
pub mod provisioners;
pub mod registry;
pub mod relay;
pub mod released;
pub mod repository;
pub mod server;
mod token_service;
pub mod trustee;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use command::{Run, nodeimage, package, tool};
pub use keys::{Key, Pki};
pub use repository::Repo;
pub use server::{Reply, Request, Server};

/// A path in the checkout.
pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../..")
        .join(path)
}

/// A path in the folder of other projects' data.
pub fn corpus(path: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("NODEIMAGE_CORPUS").expect("NODEIMAGE_CORPUS is not set"))
        .join(path)
}

pub fn text(path: impl AsRef<Path>) -> String {
    path.as_ref().to_str().unwrap().into()
}

pub fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(aws_lc_rs::digest::digest(
        &aws_lc_rs::digest::SHA256,
        bytes.as_ref(),
    ))
}

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    base64::Engine::encode(&base64::prelude::BASE64_STANDARD, bytes)
}

/// A port that is free now. It is below the kernel's range for outgoing connections, so that it
/// stays free while its server restarts.
pub fn free_port() -> u16 {
    use std::sync::atomic::{AtomicU32, Ordering};
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let next = || {
        10_000
            + (std::process::id()
                .wrapping_mul(211)
                .wrapping_add(TRIED.fetch_add(1, Ordering::Relaxed))
                % 20_000) as u16
    };
    std::iter::repeat_with(next)
        .find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}

/// Waits for a condition. An `Err` says what was seen instead.
#[track_caller]
pub fn eventually<T>(what: &str, probe: impl FnMut() -> Result<T, String>) -> T {
    eventually_within(Duration::from_secs(90), what, probe)
}

#[track_caller]
pub fn eventually_within<T>(
    patience: Duration,
    what: &str,
    mut probe: impl FnMut() -> Result<T, String>,
) -> T {
    let deadline = Instant::now() + patience;
    loop {
        match probe() {
            Ok(found) => return found,
            Err(seen) => assert!(
                Instant::now() < deadline,
                "gave up waiting for {what}; last saw: {seen}"
            ),
        }
        std::thread::sleep(Duration::from_millis(40));
    }
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || {
        holds()
            .then_some(())
            .ok_or_else(|| "that it does not hold".into())
    });
}

/// A text as people's editors save it.
pub fn saved_forms(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let (crlf, marked) = (text.replace('\n', "\r\n"), format!("\u{feff}{text}"));
    vec![
        ("plain", text.into()),
        ("BOM", marked.clone().into()),
        ("CRLF", crlf.clone().into()),
        (
            "UTF-16LE with CRLF",
            format!("\u{feff}{crlf}")
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect(),
        ),
        (
            "UTF-16BE",
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        ),
    ]
}

/// A folder that goes when the test ends.
pub struct Scratch(tempfile::TempDir);

impl Default for Scratch {
    fn default() -> Self {
        let parent = bucket::current().map_or_else(std::env::temp_dir, |gateway| gateway.folder());
        Self(
            tempfile::Builder::new()
                .prefix("nodeimage-")
                .tempdir_in(parent)
                .unwrap(),
        )
    }
}

impl Scratch {
    pub fn path(&self, name: &str) -> String {
        text(self.0.path().join(name)).trim_end_matches('/').into()
    }

    /// As `nodeimage` takes a repository: the folder, or the same files in a bucket.
    pub fn location(&self) -> String {
        self.in_bucket().unwrap_or_else(|| self.path(""))
    }

    fn in_bucket(&self) -> Option<String> {
        bucket::current()?.url_of(self.0.path())
    }

    /// Replaces a file in one step, and returns its path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.0.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap()).unwrap();
        std::io::Write::write_all(&mut file, content.as_ref()).unwrap();
        if self.in_bucket().is_some() {
            bucket::set_etag(file.path(), content.as_ref());
        }
        file.persist(&path).unwrap();
        text(path)
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    pub fn json(&self, name: &str) -> serde_json::Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.path().join(name).exists()
    }

    pub fn remove(&self, name: &str) {
        std::fs::remove_file(self.path(name)).unwrap();
    }

    /// Every file below a folder, hidden ones too, with its content.
    pub fn snapshot(&self, folder: &str) -> std::collections::BTreeMap<String, Vec<u8>> {
        let mut files = std::collections::BTreeMap::new();
        for entry in std::fs::read_dir(self.path(folder))
            .into_iter()
            .flatten()
            .flatten()
        {
            let name = text(Path::new(folder).join(entry.file_name()));
            if entry.path().is_dir() {
                files.extend(self.snapshot(&name));
            } else {
                files.insert(name.clone(), self.read(&name));
            }
        }
        files
    }
}
