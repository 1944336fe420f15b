//! Content digests, written `sha256:<hex>` or `sha512:<hex>`.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::digest::{self, Algorithm, Context, SHA256, SHA512};

use super::text::{self, quoted};
use super::{DocumentError, malformed};

/// A digest whose spelling was checked, so that it is safe in a URL.
#[derive(Debug, Clone, PartialEq, Eq, Hash, serde::Serialize)]
pub struct Digest(String);

impl Digest {
    pub fn sha256(bytes: &[u8]) -> Self {
        Self::spell(&digest::digest(&SHA256, bytes))
    }

    fn spell(digest: &digest::Digest) -> Self {
        Self(format!(
            "sha{}:{}",
            digest.as_ref().len() * 8,
            hex::encode(digest)
        ))
    }

    fn algorithm(&self) -> &'static Algorithm {
        if self.0.starts_with("sha512") {
            &SHA512
        } else {
            &SHA256
        }
    }

    pub fn hex(&self) -> &str {
        &self.0["sha256:".len()..]
    }

    pub fn matches(&self, bytes: &[u8]) -> bool {
        *self == Self::spell(&digest::digest(self.algorithm(), bytes))
    }
}

impl FromStr for Digest {
    type Err = DocumentError;

    fn from_str(given: &str) -> Result<Self, Self::Err> {
        let digest = text::trim(given).to_ascii_lowercase();
        let valid = digest.split_once(':').is_some_and(|(algorithm, hex)| {
            matches!((algorithm, hex.len()), ("sha256", 64) | ("sha512", 128))
                && hex.bytes().all(|c| c.is_ascii_hexdigit())
        });
        if !valid {
            return Err(malformed(format!(
                "{} is no sha256 or sha512 digest",
                quoted(given)
            )));
        }
        Ok(Self(digest))
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Hashes a stream.
#[derive(Clone)]
pub struct Hasher(Context);

impl Hasher {
    /// Uses the algorithm of the digest that the result will be compared with, else SHA-256.
    pub fn like(expected: Option<&Digest>) -> Self {
        Self(Context::new(expected.map_or(&SHA256, Digest::algorithm)))
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(self) -> Digest {
        Digest::spell(&self.0.finish())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_digest_in_any_letter_case_matches_only_its_bytes() {
        let abc: Digest =
            " SHA256:BA7816BF8F01CFEA414140DE5DAE2223B00361A396177A9CB410FF61F20015AD"
                .parse()
                .unwrap();
        assert!(abc.matches(b"abc"));
        assert!(!abc.matches(b"abd"));
    }

    #[test]
    fn only_the_hex_of_a_known_hash_is_a_digest() {
        for wrong in [
            "sha256:ab",
            "md5:00",
            &format!("sha256:{}/../a", "0".repeat(59)),
        ] {
            assert!(wrong.parse::<Digest>().is_err(), "{wrong}");
        }
    }
}
