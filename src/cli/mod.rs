//! The command line: one file per subcommand, and the flags and output that they share.

mod colour;
mod crds;
mod diff;
mod export;
mod flags;
mod help;
mod lint;
mod measure;
mod mirror;
mod output;
mod overrides;
mod prune;
mod publish;
mod pull;
mod reconcile;
mod resolve;
mod resolve_manifests;
mod run;
mod session;
mod spellings;
mod status;
mod stored_image;
mod variables;
mod verify;
mod versions;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};
use tokio::runtime::Builder;

use crate::api::{Failure, Reason};

// Exit codes. Wrong usage gives 2, which clap sees to.
const REFUSED: u8 = 1;
const OUTAGE: u8 = 3;

/// Verifies, rolls out and publishes the OS images of a Kubernetes cluster's nodes.
#[derive(Parser)]
// Building only the flags of the command that is used saves much of a short run. The price is that
// a doc comment on a struct of flags would become its command's description.
#[command(name = "nodeimage", version, max_term_width = 110, defer = true)]
#[command(after_help = help::OVERVIEW)]
enum Command {
    /// Run the operator
    #[command(after_help = help::RUN)]
    Run(run::Args),
    /// Show what a cluster runs, what is wanted, what is in the way, and what to do next
    #[command(after_help = help::STATUS)]
    Status(status::Args),
    /// Ask the operator to check a NodeImage again, and wait for the outcome
    #[command(after_help = help::RECONCILE)]
    Reconcile(reconcile::Args),
    /// Resolve and verify an image, or the NodeImages in some manifests, without a cluster
    #[command(after_help = help::RESOLVE)]
    Resolve(resolve::Args),
    /// Verify one file's signature
    #[command(after_help = help::VERIFY)]
    Verify(verify::Args),
    /// Write a verified image into constellation-conf.yaml, or into Terraform variables
    #[command(after_help = help::EXPORT)]
    Export(export::Args),
    /// Show what differs between two images, and whether the step is a valid upgrade
    #[command(after_help = help::DIFF)]
    Diff(diff::Args),
    /// List a stream's versions, or the upgrades that lead to its newest
    #[command(after_help = help::VERSIONS)]
    Versions(versions::Args),
    /// Predict the registers that a disk will boot to, and compare them with an image's signed ones
    #[command(after_help = help::MEASURE)]
    Measure(measure::Args),
    /// Publish an image into a directory or a bucket, or attach its measurements to an OCI disk
    #[command(after_help = help::PUBLISH)]
    Publish(publish::Args),
    /// Copy verified images into a directory or a bucket
    #[command(after_help = help::MIRROR)]
    Mirror(mirror::Args),
    /// List a repository's old images, and remove them if told to
    #[command(after_help = help::PRUNE)]
    Prune(prune::Args),
    /// Download an image's disk, SBOM or computed measurements
    #[command(after_help = help::PULL)]
    Pull(pull::Args),
    /// Check a repository, or a file of image properties
    #[command(after_help = help::LINT)]
    Lint(lint::Args),
    /// Print the CustomResourceDefinitions, or write JSON schemas
    #[command(after_help = help::CRDS)]
    Crds(crds::Args),
    /// Print shell completions
    #[command(after_help = help::COMPLETIONS)]
    Completions {
        /// The shell
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
}

impl Command {
    async fn run(self) -> Result<ExitCode, Failure> {
        let outcome = match self {
            Self::Run(args) => Box::pin(run::run(args)).await,
            Self::Status(args) => Box::pin(status::run(args)).await,
            Self::Reconcile(args) => Box::pin(reconcile::run(args)).await,
            Self::Resolve(args) => Box::pin(resolve::run(args)).await,
            Self::Verify(args) => Box::pin(verify::run(args)).await,
            Self::Export(args) => Box::pin(export::run(args)).await,
            Self::Diff(args) => return Box::pin(diff::run(args)).await,
            Self::Versions(args) => Box::pin(versions::run(args)).await,
            Self::Measure(args) => Box::pin(measure::run(args)).await,
            Self::Publish(args) => Box::pin(publish::run(args)).await,
            Self::Mirror(args) => Box::pin(mirror::run(args)).await,
            Self::Prune(args) => Box::pin(prune::run(args)).await,
            Self::Pull(args) => Box::pin(pull::run(args)).await,
            Self::Lint(args) => Box::pin(lint::run(args)).await,
            Self::Crds(args) => crds::run(&args),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "nodeimage", &mut script);
                output::print(String::from_utf8_lossy(&script).trim_end())
            }
        };
        outcome.map(|()| ExitCode::SUCCESS)
    }
}

/// Parses the arguments, runs the command, and turns its outcome into the exit code.
#[must_use]
pub fn main() -> ExitCode {
    let command = parse(std::env::args_os().collect()).unwrap_or_else(|error| error.exit());
    rustls::crypto::aws_lc_rs::default_provider()
        .install_default()
        .ok();

    let failure = match run_to_its_end(command) {
        Ok(code) => return code,
        Err(failure) => failure,
    };
    output::say(&format!("error: {failure}"));
    ExitCode::from(if failure.reason.is_outage() {
        OUTAGE
    } else {
        REFUSED
    })
}

fn parse(args: Vec<OsString>) -> Result<Command, clap::Error> {
    let as_plugin = args
        .first()
        .is_some_and(|name| name.as_encoded_bytes().ends_with(b"kubectl-nodeimage"));
    let name = if as_plugin {
        "kubectl nodeimage"
    } else {
        "nodeimage"
    };
    let read = |args: &[OsString]| Command::command().bin_name(name).try_get_matches_from(args);

    let args = spellings::with_a_flag_for_each_manifest(args);
    let matches = match (read(&args), spellings::with_the_wait_joined(&args)) {
        (Err(_), Some(joined)) => read(&joined)?,
        (matches, _) => matches?,
    };
    Command::from_arg_matches(&matches)
}

fn run_to_its_end(command: Command) -> Result<ExitCode, Failure> {
    // A lease must be renewed while another thread parses a document or hashes a disk.
    let (mut builder, workers) = match command {
        Command::Run(_) => (Builder::new_multi_thread(), 2),
        Command::Publish(_) | Command::Mirror(_) | Command::Prune(_) => {
            (Builder::new_multi_thread(), 1)
        }
        _ => (Builder::new_current_thread(), 1),
    };
    let runtime = builder
        .worker_threads(workers)
        .enable_all()
        .build()
        .map_err(|error| Reason::FileError.because(format!("cannot start: {error}")))?;
    let outcome = runtime.block_on(command.run());
    // A name look-up that hangs must not keep the process alive.
    runtime.shutdown_background();
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Building also makes clap check that the flags are consistent.
    fn built() -> clap::Command {
        let mut command = Command::command();
        command.build();
        command
    }

    #[test]
    fn no_struct_of_flags_replaces_the_description_of_its_command() {
        let built = built();
        for lazy in Command::command().get_subcommands() {
            assert_eq!(
                built.find_subcommand(lazy.get_name()).unwrap().get_about(),
                lazy.get_about()
            );
        }
    }

    #[test]
    fn every_command_has_examples_and_each_of_them_can_be_read() {
        for command in built()
            .get_subcommands()
            .filter(|command| command.get_name() != "help")
        {
            let help = command
                .get_after_help()
                .unwrap()
                .to_string()
                .replace("\\\n", "");
            let examples: Vec<_> = help.lines().skip(1).collect();
            assert!(!examples.is_empty());
            for example in examples {
                let words = example
                    .split_whitespace()
                    .take_while(|word| !["|", ">"].contains(word));
                let args: Vec<OsString> = words.map(Into::into).collect();
                assert_eq!(args[1], command.get_name());
                if let Err(error) = parse(args) {
                    panic!("{example}: {error}");
                }
            }
        }
    }

    /// Help cannot show this, since it leaves out the flags that have no effect.
    #[test]
    fn every_released_variable_is_still_read() {
        let built = built();
        let lists = nodeimage_testkit::released::ALL.map(|release| release.read("flags.txt"));
        for line in lists.concat().lines() {
            if let [command, flag, _, variable] = line.split(' ').collect::<Vec<_>>()[..] {
                let mut flags = built.find_subcommand(command).unwrap().get_arguments();
                let found = flags.find(|found| found.get_long() == flag.strip_prefix("--"));
                assert_eq!(found.unwrap().get_env().unwrap(), variable, "{line}");
            }
        }
    }

    #[test]
    fn each_flag_of_run_has_a_variable() {
        for flag in built()
            .find_subcommand("run")
            .unwrap()
            .get_arguments()
            .filter(|flag| flag.get_id() != "help")
        {
            let expected = format!(
                "NODEIMAGE_{}",
                flag.get_long().unwrap().to_uppercase().replace('-', "_")
            );
            assert_eq!(
                flag.get_env().and_then(|name| name.to_str()),
                Some(expected.as_str())
            );
        }
    }
}
