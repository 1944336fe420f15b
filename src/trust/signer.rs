//! Who may sign, and who did.

use std::fmt;

use regex_lite::Regex;

use super::key::PublicKey;
use crate::api::Identity;
use crate::format::text::{printable, quoted};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum IdentityError {
    #[error("an identity needs exactly one of {field} and {field}Pattern")]
    NotExactlyOne { field: &'static str },
    #[error("the {field} pattern {} is not valid: {cause}", quoted(pattern))]
    InvalidPattern {
        field: &'static str,
        pattern: String,
        cause: regex_lite::Error,
    },
}

/// Someone whose signatures are accepted.
#[derive(Debug, Clone)]
pub enum Signer {
    Key(PublicKey),
    /// A key that cannot be read now, by the fingerprint that a status has recorded. It verifies nothing.
    Recorded(String),
    Identity {
        issuer: Matcher,
        subject: Matcher,
    },
}

#[derive(Debug, Clone)]
pub enum Matcher {
    Exact(String),
    Pattern(Regex),
}

impl Matcher {
    fn new(
        field: &'static str,
        exact: Option<&str>,
        pattern: Option<&str>,
    ) -> Result<Self, IdentityError> {
        let exact = exact.map(str::trim).filter(|text| !text.is_empty());
        let pattern = pattern.map(str::trim).filter(|text| !text.is_empty());
        match (exact, pattern) {
            (Some(exact), None) => Ok(Self::Exact(exact.into())),
            (None, Some(pattern)) => match anchored(pattern) {
                Ok(regex) => Ok(Self::Pattern(regex)),
                Err(cause) => Err(IdentityError::InvalidPattern {
                    field,
                    pattern: pattern.into(),
                    cause,
                }),
            },
            _ => Err(IdentityError::NotExactlyOne { field }),
        }
    }

    fn matches(&self, value: &str) -> bool {
        match self {
            Self::Exact(exact) => exact == value,
            Self::Pattern(pattern) => pattern.is_match(value),
        }
    }

    fn as_str(&self) -> &str {
        match self {
            Self::Exact(exact) => exact,
            Self::Pattern(pattern) => pattern.as_str(),
        }
    }
}

/// A pattern that matches only a whole text.
fn anchored(pattern: &str) -> Result<Regex, regex_lite::Error> {
    // Compiled alone first, so that a pattern such as `a)|(b` cannot step outside the anchors.
    Regex::new(pattern)?;
    Regex::new(&format!(r"\A(?:{pattern})\z"))
}

impl Signer {
    pub fn identity(identity: &Identity) -> Result<Self, IdentityError> {
        Ok(Self::Identity {
            issuer: Matcher::new(
                "issuer",
                identity.issuer.as_deref(),
                identity.issuer_pattern.as_deref(),
            )?,
            subject: Matcher::new(
                "subject",
                identity.subject.as_deref(),
                identity.subject_pattern.as_deref(),
            )?,
        })
    }

    pub fn key(&self) -> Option<&PublicKey> {
        match self {
            Self::Key(key) => Some(key),
            Self::Recorded(_) | Self::Identity { .. } => None,
        }
    }

    pub fn is(&self, signatory: &Signatory) -> bool {
        match (self, signatory) {
            (Self::Key(key), Signatory::Key(fingerprint)) => key.fingerprint() == fingerprint,
            (Self::Recorded(recorded), Signatory::Key(fingerprint)) => recorded == fingerprint,
            (
                Self::Identity { issuer, subject },
                Signatory::Identity {
                    issuer: by,
                    subject: of,
                },
            ) => issuer.matches(by) && subject.matches(of),
            _ => false,
        }
    }
}

impl fmt::Display for Signer {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Key(key) => f.write_str(key.fingerprint()),
            Self::Recorded(fingerprint) => f.write_str(fingerprint),
            Self::Identity { issuer, subject } => {
                write_identity(f, issuer.as_str(), subject.as_str())
            }
        }
    }
}

/// Who made a signature. A verifier's reference value records it in this form.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Signatory {
    /// By fingerprint.
    Key(String),
    Identity {
        issuer: String,
        subject: String,
    },
}

impl Signatory {
    /// The signatory that a status names.
    pub fn recorded(signer: Option<&String>, identity: Option<&Identity>) -> Option<Self> {
        match identity {
            Some(identity) => Some(Self::Identity {
                issuer: identity.issuer.clone()?,
                subject: identity.subject.clone()?,
            }),
            None => signer.cloned().map(Self::Key),
        }
    }

    pub fn identity(&self) -> Option<Identity> {
        let Self::Identity { issuer, subject } = self else {
            return None;
        };
        Some(Identity {
            issuer: Some(issuer.clone()),
            subject: Some(subject.clone()),
            ..Identity::default()
        })
    }
}

impl fmt::Display for Signatory {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Key(fingerprint) => f.write_str(fingerprint),
            Self::Identity { issuer, subject } => write_identity(f, issuer, subject),
        }
    }
}

fn write_identity(f: &mut fmt::Formatter, issuer: &str, subject: &str) -> fmt::Result {
    write!(
        f,
        "{} ({})",
        printable(subject, 1024),
        printable(issuer, 1024)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_must_match_the_whole_value() {
        let pattern = Matcher::new("subject", None, Some("a.c|x")).unwrap();
        assert_eq!(
            ["abc", "x", "abcd", "zx", "x\n"].map(|value| pattern.matches(value)),
            [true, true, false, false, false]
        );
    }

    #[test]
    fn a_pattern_cannot_step_outside_its_anchors() {
        assert!(matches!(
            Matcher::new("subject", None, Some("a)|(b")),
            Err(IdentityError::InvalidPattern { .. })
        ));
    }

    #[test]
    fn a_blank_value_counts_as_absent() {
        assert!(Matcher::new("subject", Some(" "), None).is_err());
        assert!(Matcher::new("subject", Some("a"), Some(" ")).is_ok());
    }

    fn keyless(issuer: &str, subject: &str) -> Signatory {
        Signatory::Identity {
            issuer: issuer.into(),
            subject: subject.into(),
        }
    }

    #[test]
    fn an_identity_must_match_in_both_issuer_and_subject() {
        let signer = Signer::identity(&keyless("ci", "release").identity().unwrap()).unwrap();
        assert!(signer.is(&keyless("ci", "release")));
        for other in [
            keyless("ci", "beta"),
            keyless("other", "release"),
            Signatory::Key("release".into()),
        ] {
            assert!(!signer.is(&other), "{other}");
        }
    }

    #[test]
    fn a_keyless_signatory_is_read_back_from_its_record() {
        let signatory = keyless("ci", "release");
        let recorded =
            Signatory::recorded(Some(&signatory.to_string()), signatory.identity().as_ref());
        assert_eq!(recorded, Some(signatory));
    }

    #[test]
    fn an_identity_is_shown_as_text_that_cannot_drive_a_terminal() {
        let signatory = keyless("ci", "a\x1bb");
        assert_eq!(signatory.to_string(), r"a\u{1b}b (ci)");
        assert_eq!(
            Signer::identity(&signatory.identity().unwrap())
                .unwrap()
                .to_string(),
            signatory.to_string()
        );
    }
}
