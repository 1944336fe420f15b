//! Reads `~/.aws/config` and `~/.aws/credentials`. No error quotes a line, since it may hold a key.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::api::Failure;
use crate::format::{limits, text};
use crate::source::environment::variable;
use crate::source::file;

pub const DEFAULT_PROFILE: &str = "default";

/// A setting that is indented below another has both names, as in `s3.addressing_style`.
pub type Section = BTreeMap<String, String>;

#[derive(Default)]
pub struct ProfileFiles {
    pub profiles: BTreeMap<String, Section>,
    /// The endpoints that a profile names by `services`.
    pub services: BTreeMap<String, Section>,
}

impl ProfileFiles {
    pub fn read() -> Result<Self, Failure> {
        let mut files = Self::default();
        for (title, section) in read_sections("AWS_CONFIG_FILE", "config")? {
            let (kind, name) = title
                .split_once(char::is_whitespace)
                .unwrap_or((&title, ""));
            let name = name.trim().trim_matches(['"', '\'']);
            let (sections, name) = match (kind.to_ascii_lowercase().as_str(), name) {
                (DEFAULT_PROFILE, "") => (&mut files.profiles, DEFAULT_PROFILE),
                ("profile", name) => (&mut files.profiles, name),
                ("services", name) => (&mut files.services, name),
                _ => continue,
            };
            sections.entry(name.into()).or_default().extend(section);
        }
        for (mut name, section) in read_sections("AWS_SHARED_CREDENTIALS_FILE", "credentials")? {
            if name.eq_ignore_ascii_case(DEFAULT_PROFILE) {
                name.make_ascii_lowercase();
            }
            let profile = files.profiles.entry(name).or_default();
            // These keys win over a process, and must not be mixed with others.
            if section.contains_key("aws_access_key_id") {
                profile.remove("credential_process");
                profile.remove("aws_secret_access_key");
                profile.remove("aws_session_token");
            }
            profile.extend(section);
        }
        Ok(files)
    }
}

fn path_of(path_variable: &str, name: &str) -> Option<PathBuf> {
    let given = variable(path_variable).unwrap_or_else(|| format!("~/.aws/{name}"));
    match given.strip_prefix("~/") {
        Some(below_home) => Some(Path::new(&variable("HOME")?).join(below_home)),
        None => Some(given.into()),
    }
}

fn read_sections(path_variable: &str, name: &str) -> Result<Vec<(String, Section)>, Failure> {
    let Some(path) = path_of(path_variable, name) else {
        return Ok(Vec::new());
    };
    let bytes = file::read_if_present(&path, limits::DOCUMENT_BYTES)?.unwrap_or_default();
    let content = text::decode(&bytes).map_err(|_| Failure::file(&path, "it is not text"))?;
    parse(&content).map_err(|BadLine(number)| {
        Failure::file(
            &path,
            format!("line {number} is neither a [section] nor a name = value below one"),
        )
    })
}

#[derive(Debug, PartialEq)]
struct BadLine(usize);

struct Parent {
    name: String,
    indent: usize,
    has_a_value: bool,
}

fn parse(content: &str) -> Result<Vec<(String, Section)>, BadLine> {
    let mut sections: Vec<(String, Section)> = Vec::new();
    // The last setting, to which any line belongs that is indented further.
    let mut parent: Option<Parent> = None;
    for (number, whole_line) in (1..).zip(content.replace("\r\n", "\n").split(['\n', '\r'])) {
        let line = text::trim(whole_line);
        if line.is_empty() || line.starts_with(['#', ';']) {
            continue;
        }
        if let Some(rest) = line.strip_prefix('[') {
            let (title, _comment) = rest.split_once(']').ok_or(BadLine(number))?;
            sections.push((title.trim().into(), Section::new()));
            parent = None;
            continue;
        }

        let indent = whole_line.len() - whole_line.trim_start().len();
        let above = parent.as_ref().filter(|parent| indent > parent.indent);
        let Some((name, value)) = line.split_once(['=', ':']) else {
            // The rest of a value. None that is read here has more than one line.
            if above.is_some() {
                continue;
            }
            return Err(BadLine(number));
        };
        let (_, section) = sections.last_mut().ok_or(BadLine(number))?;
        let name = text::trim(name).to_ascii_lowercase();
        // A command may hold anything.
        let value = if name == "credential_process" {
            value
        } else {
            without_comment(value)
        };
        let value = text::trim(value);
        if let Some(above) = above.filter(|above| !above.has_a_value) {
            section.insert(format!("{}.{name}", above.name), value.into());
            continue;
        }
        if !value.is_empty() {
            section.insert(name.clone(), value.into());
        }
        parent = Some(Parent {
            name,
            indent,
            has_a_value: !value.is_empty(),
        });
    }
    Ok(sections)
}

fn without_comment(value: &str) -> &str {
    let starts = [" #", " ;", "\t#", "\t;"].map(|mark| value.find(mark));
    let end = starts.into_iter().flatten().min();
    &value[..end.unwrap_or(value.len())]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_go_and_indented_settings_belong_to_the_one_above() {
        let content = "; mine\n[ profile a ] # work\n  Region=eu-west-1 # near\ns3 =\n  addressing_style = virtual\n\
                       secret = a#b=\n  and more\ncredential_process = get ; true\n";
        let expected = [
            ("region", "eu-west-1"),
            ("s3.addressing_style", "virtual"),
            ("secret", "a#b="),
            ("credential_process", "get ; true"),
        ];
        let section = expected.map(|(name, value)| (name.into(), value.into()));
        assert_eq!(
            parse(content),
            Ok(vec![("profile a".into(), section.into())])
        );
    }

    #[test]
    fn a_line_that_cannot_be_read_is_named_by_its_number() {
        for (content, number) in [("a = b", 1), ("[a]\r\n\r\nsecret", 3), ("[a]\n[b", 2)] {
            assert_eq!(parse(content), Err(BadLine(number)));
        }
    }
}
