//! The operator as a process beside a control plane.

use crate::cluster::NAMESPACE;
use crate::command::Process;
use crate::{Run, Scratch, eventually, free_port, nodeimage};

pub struct Operator {
    pub process: Process,
    address: String,
    _files: Scratch,
}

impl Operator {
    /// Starts it and waits until it is ready.
    pub fn start(kubeconfig: &str, flags: &str) -> Self {
        let operator = Self::spawn(kubeconfig, flags);
        operator.wait_until_ready();
        operator
    }

    pub fn spawn(kubeconfig: &str, flags: &str) -> Self {
        let address = format!("127.0.0.1:{}", free_port());
        Self::of(
            nodeimage(["run", "--namespace", NAMESPACE, "--listen", &address]).words(flags),
            kubeconfig,
            &address,
        )
    }

    pub fn of(command: Run, kubeconfig: &str, address: &str) -> Self {
        let files = Scratch::default();
        Self {
            process: command
                .env("KUBECONFIG", kubeconfig)
                .spawn(&files.path("log")),
            address: address.into(),
            _files: files,
        }
    }

    pub fn wait_until_ready(&self) {
        eventually("the operator to be ready", || {
            self.probe("/readyz")
                .map_err(|why| format!("{why}\n{}", self.process.log()))
        });
    }

    /// Waits for `/readyz` to fail with these words.
    #[track_caller]
    pub fn wait_until_unready(&self, why: &str) {
        eventually(why, || match self.probe("/readyz") {
            Err(said) if said.contains(why) => Ok(()),
            other => Err(format!("{other:?}")),
        });
    }

    /// The body of a success, or that of a failure as the error.
    pub fn probe(&self, path: &str) -> Result<String, String> {
        use std::io::{Read, Write};
        let mut reply = String::new();
        let mut ask = || {
            let mut socket = std::net::TcpStream::connect(&self.address)?;
            socket.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
            socket.read_to_string(&mut reply)
        };
        ask().map_err(|error| error.to_string())?;
        let (head, body) = reply.split_once("\r\n\r\n").unwrap_or_default();
        if head.contains(" 200 ") {
            Ok(body.into())
        } else {
            Err(body.into())
        }
    }

    /// The sum of the series that start with this text, such as a name and some labels.
    pub fn metric(&self, start: &str) -> f64 {
        let text = self.probe("/metrics").unwrap();
        text.lines()
            .filter(|line| line.starts_with(&format!("nodeimage_{start}")))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    /// A line of `/proc/PID/status`, such as `VmHWM`, in MiB.
    pub fn memory(&self, field: &str) -> f64 {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace()
            .nth(1)
            .unwrap()
            .parse::<f64>()
            .unwrap()
            / 1024.0
    }
}

impl Drop for Operator {
    fn drop(&mut self) {
        let log = self.process.log();
        if std::thread::panicking() {
            eprintln!(
                "--- the end of the operator's log\n{}",
                &log[log.floor_char_boundary(log.len().saturating_sub(4000))..]
            );
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
