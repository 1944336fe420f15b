//! The access keys of a bucket. They cannot be printed, and no error quotes them.

use object_store::aws::AwsCredential;

use crate::format::text;

#[derive(Debug, thiserror::Error)]
pub enum KeysError {
    #[error("for a bucket it must hold both accesskey and secretkey")]
    Incomplete,
    #[error("its {0} holds characters that no key has")]
    Unsendable(&'static str),
}

#[derive(Clone)]
pub struct AccessKeys {
    id: String,
    secret: String,
    session_token: Option<String>,
}

impl AccessKeys {
    /// Reads the keys of a Secret, or variables that stand for them.
    pub fn read(get: impl Fn(&str) -> Option<Vec<u8>>) -> Result<Self, KeysError> {
        let line = |key: &'static str| {
            let value = text::decode(&get(key).unwrap_or_default())
                .map_err(|_| KeysError::Unsendable(key))?;
            match text::trim(&value) {
                "" => Ok(None),
                value if fits_a_header(value) => Ok(Some(value.to_owned())),
                _ => Err(KeysError::Unsendable(key)),
            }
        };
        Ok(Self {
            id: line("accesskey")?.ok_or(KeysError::Incomplete)?,
            secret: line("secretkey")?.ok_or(KeysError::Incomplete)?,
            session_token: line("sessiontoken")?,
        })
    }

    pub(super) fn new(
        id: &str,
        secret: &str,
        session_token: Option<&str>,
    ) -> Result<Self, KeysError> {
        Self::read(|key| match key {
            "accesskey" => Some(id.into()),
            "secretkey" => Some(secret.into()),
            _ => session_token.map(Into::into),
        })
    }

    pub(super) fn to_credential(&self) -> AwsCredential {
        AwsCredential {
            key_id: self.id.clone(),
            secret_key: self.secret.clone(),
            token: self.session_token.clone(),
        }
    }
}

/// `object_store` panics on a credential that does not.
fn fits_a_header(value: &str) -> bool {
    value
        .bytes()
        .all(|byte| byte.is_ascii_graphic() || byte == b' ')
}
