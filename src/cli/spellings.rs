//! Command lines that people type and clap cannot read, rewritten into ones that it can.

use std::ffi::OsString;
use std::path::Path;

use crate::api::parse_duration;
use crate::image::name::ImageName;
use crate::resolve::manifests;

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
        if let [.., flag, _] = rewritten.as_slice()
            && (flag == "-f" || flag == "--filename")
            && is_a_manifest(Path::new(&arg))
        {
            rewritten.push("-f".into());
        }
        rewritten.push(arg);
    }
    rewritten
}

/// `-f FILE IMAGE` must keep its meaning, even beside a folder that is named after the image.
fn is_a_manifest(path: &Path) -> bool {
    if path.is_dir() {
        return path.to_string_lossy().parse::<ImageName>().is_err();
    }
    path.is_file() && manifests::has_their_extension(path)
}

/// Joins `--wait 30s`. This is only for a line that cannot be read as it is, since in `--wait NAME` the
/// name is the NodeImage's.
pub fn with_the_wait_joined(args: &[OsString]) -> Option<Vec<OsString>> {
    let flag = args.iter().position(|arg| arg == "--wait")?;
    let duration = args.get(flag + 1)?.to_str()?;
    parse_duration("--wait", duration).ok()?;
    let mut rewritten = args.to_vec();
    rewritten.splice(flag..=flag + 1, [format!("--wait={duration}").into()]);
    Some(rewritten)
}
