//! A key for Secure Boot that is made for one test.

use super::{Architecture, Machine};
use crate::command::script;
use crate::{Scratch, package};

const OWNER: &str = "11111111-2222-3333-4444-555555555555";

pub struct SecureBootKey(Scratch);

impl SecureBootKey {
    pub fn new() -> Self {
        let files = Scratch::default();
        package("openssl", "openssl")
            .words("req -x509 -newkey rsa:2048 -noenc -subj /CN=test -days 2 -keyout key -out certificate")
            .within(files.path(""))
            .ok();
        Self(files)
    }

    pub fn sign(&self, program: &[u8]) -> Vec<u8> {
        self.0.write("program", program);
        package("sbsign", "sbsigntool")
            .words("--key key --cert certificate --output signed program")
            .within(self.0.path(""))
            .ok();
        self.0.read("signed")
    }

    /// Makes it the machine's only key, and turns Secure Boot on.
    pub fn enrol(&self, machine: &mut Machine) {
        let variables = machine.files.path("variables");
        // The plain variables for arm64 are not even formatted.
        let template = match machine.architecture {
            Architecture::Amd64 => &variables,
            Architecture::Arm64 => "/usr/share/AAVMF/AAVMF_VARS.snakeoil.fd",
        };
        let mut tool = package("/usr/bin/python3", "python3-cryptography")
            .env("PYTHONPATH", script("e2e/tools/chain-parts", &["enrol"]))
            .env("PYTHONDONTWRITEBYTECODE", "1")
            .args([
                "-m",
                "virt.firmware.vars",
                "--input",
                template,
                "--output",
                &variables,
                "--secure-boot",
            ])
            .words("--delete PK --delete KEK --delete db");
        for flag in ["--set-pk", "--add-kek", "--add-db"] {
            tool = tool.args([flag, OWNER, &self.0.path("certificate")]);
        }
        tool.ok();
        machine.has_keys = true;
    }
}
