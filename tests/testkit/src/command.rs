//! Runs the binary under test and the real tools around it.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;

pub use rustix::process::Signal;

/// A command that sees none of the user's proxies, logins or clusters.
pub struct Run {
    command: Command,
    input: Option<Vec<u8>>,
}

/// The `nodeimage` that Cargo built beside this test, example or benchmark.
pub fn binary() -> PathBuf {
    std::env::current_exe()
        .unwrap()
        .ancestors()
        .nth(2)
        .unwrap()
        .join("nodeimage")
}

pub fn nodeimage<S: AsRef<OsStr>>(args: impl IntoIterator<Item = S>) -> Run {
    let run = Run::new(binary()).args(args);
    match crate::bucket::current() {
        Some(gateway) => gateway.log_in(run),
        None => run,
    }
}

/// Runs a script of the checkout, whose progress the user sees, and returns what it prints.
pub fn script(path: &str, args: &[&str]) -> String {
    let output = Command::new(crate::project(path))
        .args(args)
        .stderr(Stdio::inherit())
        .output()
        .unwrap();
    assert!(output.status.success(), "{path} {} failed", args.join(" "));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

/// A tool that is installed or built on first use.
pub fn tool(name: &str) -> Run {
    static PATHS: Mutex<BTreeMap<String, String>> = Mutex::new(BTreeMap::new());
    let find = || script("e2e/tools/path", &[name]);
    Run::new(
        PATHS
            .lock()
            .unwrap_or_else(std::sync::PoisonError::into_inner)
            .entry(name.into())
            .or_insert_with(find),
    )
}

/// A program from a Debian package.
pub fn package(program: &str, package: &str) -> Run {
    let path = std::env::var("PATH").unwrap_or_default() + ":/usr/sbin";
    let found = std::env::split_paths(&path)
        .map(|folder| folder.join(program))
        .find(|path| path.is_file());
    Run::new(found.unwrap_or_else(|| panic!("{program} is missing: install the package {package}")))
}

impl Run {
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        let mut command = Command::new(program);
        command
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap_or_default());
        command
            .env("HOME", binary().with_file_name("test-home"))
            .stdin(Stdio::null());
        Self {
            command,
            input: None,
        }
    }

    pub fn program(&self) -> String {
        crate::text(self.command.get_program())
    }

    pub fn args<S: AsRef<OsStr>>(mut self, args: impl IntoIterator<Item = S>) -> Self {
        self.command.args(args);
        self
    }

    /// Adds arguments that are separated by spaces.
    pub fn words(self, words: &str) -> Self {
        self.args(words.split_whitespace())
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn within(mut self, folder: impl AsRef<std::path::Path>) -> Self {
        self.command.current_dir(folder);
        self
    }

    pub fn input(mut self, input: impl Into<Vec<u8>>) -> Self {
        self.command.stdin(Stdio::piped());
        Self {
            input: Some(input.into()),
            ..self
        }
    }

    /// The same command, run by another that takes it as its last arguments.
    pub fn under(self, wrapper: Self) -> Self {
        let wrapper = wrapper
            .args([self.command.get_program()])
            .args(self.command.get_args());
        self.command
            .get_envs()
            .fold(wrapper, |wrapper, (name, value)| {
                wrapper.env(name.to_str().unwrap(), value.unwrap())
            })
    }

    pub fn finish(mut self) -> Finished {
        let mut child = self
            .command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let feed = child
            .stdin
            .take()
            .zip(self.input)
            .map(|(mut pipe, input)| std::thread::spawn(move || pipe.write_all(&input).ok()));
        let output = child.wait_with_output().unwrap();
        feed.map(std::thread::JoinHandle::join);
        let [stdout, stderr] = [output.stdout, output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Finished {
            code: output.status.code(),
            stdout,
            stderr,
        }
    }

    /// Expects success, and returns standard output.
    #[track_caller]
    pub fn ok(self) -> String {
        self.succeeds().stdout
    }

    #[track_caller]
    pub fn succeeds(self) -> Finished {
        let finished = self.finish();
        assert_eq!(finished.code, Some(0), "{finished}");
        finished
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.words("-o json").ok()).unwrap()
    }

    /// Expects this reason with its exit code, and returns standard error.
    #[track_caller]
    pub fn fails(self, reason: &str) -> String {
        let finished = self.finish();
        assert!(
            finished.stderr.contains(&format!("error: {reason}: ")),
            "expected {reason}: {finished}"
        );
        assert_eq!(
            finished.code,
            Some(if reason.ends_with("Unavailable") {
                3
            } else {
                1
            }),
            "{finished}"
        );
        finished.stderr
    }

    /// Starts it in the background, adding its output to a file.
    pub fn spawn(mut self, log: &str) -> Process {
        let file = File::options().create(true).append(true).open(log).unwrap();
        Process {
            child: self
                .command
                .stdout(file.try_clone().unwrap())
                .stderr(file)
                .spawn()
                .unwrap(),
            log: log.into(),
        }
    }
}

pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl std::fmt::Display for Finished {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "exit {:?}\n{}{}", self.code, self.stdout, self.stderr)
    }
}

/// A process that is killed when this is dropped.
pub struct Process {
    child: Child,
    log: String,
}

impl Process {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), signal)
            .unwrap();
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn wait(&mut self) -> ExitStatus {
        crate::eventually("the process to end", || {
            self.child.try_wait().unwrap().ok_or_else(String::new)
        })
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}
