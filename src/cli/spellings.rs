//! Command lines that people type and clap cannot read, rewritten into ones that it can.

use std::ffi::OsString;
use std::path::Path;

use crate::image::name::ImageName;
use crate::manifests;

/// The argument of these is a file too, and may follow `-f FILE`.
const COMMANDS_THAT_TAKE_A_FILE: [&str; 2] = ["lint", "measure"];

/// Repeats `-f` before each further path that the shell has made of `-f *.yaml`.
pub fn with_a_flag_for_each_manifest(args: Vec<OsString>) -> Vec<OsString> {
    if args
        .get(1)
        .is_some_and(|command| COMMANDS_THAT_TAKE_A_FILE.iter().any(|name| command == name))
    {
        return args;
    }
    let mut rewritten: Vec<OsString> = Vec::new();
    for arg in args {
        if ends_in_a_manifest(&rewritten) && is_a_manifest(&arg) {
            rewritten.push("-f".into());
        }
        rewritten.push(arg);
    }
    rewritten
}

fn ends_in_a_manifest(args: &[OsString]) -> bool {
    let [.., before, last] = args else {
        return false;
    };
    let last = last.to_string_lossy();
    let has_its_value_attached =
        last.starts_with("--filename=") || (last.starts_with("-f") && last != "-f");
    before == "-f" || before == "--filename" || has_its_value_attached
}

/// `-f FILE IMAGE` must keep its meaning, even beside a folder that is named after the image.
fn is_a_manifest(arg: &OsString) -> bool {
    let text = arg.to_string_lossy();
    let path = Path::new(arg);
    if text.starts_with('-') || text.contains("://") {
        return false;
    }
    manifests::has_their_extension(path) || (path.exists() && text.parse::<ImageName>().is_err())
}

/// Joins `--wait 30s`. This is only for a line that cannot be read as it is, since in `--wait NAME` the
/// name is the NodeImage's.
pub fn with_the_wait_joined(args: &[OsString]) -> Option<Vec<OsString>> {
    let flag = args.iter().position(|arg| arg == "--wait")?;
    let duration = args.get(flag + 1)?.to_str()?;
    if !duration.starts_with(|c: char| c.is_ascii_digit()) {
        return None;
    }
    let mut rewritten = args.to_vec();
    rewritten.splice(flag..=flag + 1, [format!("--wait={duration}").into()]);
    Some(rewritten)
}
