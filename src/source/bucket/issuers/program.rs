//! The keys that a program prints. Only a profile names one, and the operator reads no profile.

use std::process::{Command, Stdio};

use super::{Issued, metadata};
use crate::api::{Failure, Reason};

pub enum Program {
    /// A profile's `credential_process`.
    Command(String),
    AwsCli {
        profile: String,
        may_ask_metadata: bool,
    },
}

impl Program {
    pub async fn run(&self) -> Result<Issued, Failure> {
        let mut command = self.command();
        // It may ask the user for a code, and it says itself why it fails.
        command.stdin(Stdio::inherit()).stderr(Stdio::inherit());
        let ended = tokio::task::spawn_blocking(move || command.output()).await;
        let what_happened = match ended.unwrap_or_else(|error| Err(error.into())) {
            Ok(output) if output.status.success() => return Issued::of_json(&output.stdout),
            Ok(output) => format!("failed ({})", output.status),
            Err(error) => format!("could not be run ({error})"),
        };
        Err(Reason::Unauthorized.because(match self {
            Self::Command(_) => format!("its credential_process {what_happened}"),
            Self::AwsCli { .. } => format!(
                "`aws configure export-credentials` {what_happened}. This profile needs the AWS CLI 2.9 or later on PATH, and a login with it"
            ),
        }))
    }

    fn command(&self) -> Command {
        match self {
            Self::Command(line) => {
                let mut shell = Command::new("/bin/sh");
                shell.args(["-c", line]);
                shell
            }
            Self::AwsCli {
                profile,
                may_ask_metadata,
            } => {
                let mut cli = Command::new("aws");
                cli.args(["configure", "export-credentials", "--format", "process"])
                    .arg(format!("--profile={profile}"));
                if !may_ask_metadata {
                    cli.env(metadata::DISABLED, "true")
                        .env_remove(metadata::RELATIVE_URI)
                        .env_remove(metadata::FULL_URI);
                }
                cli
            }
        }
    }
}
