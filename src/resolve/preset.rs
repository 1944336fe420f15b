//! The vendor's repository: its address and its two public keys.

use crate::api::{Key, SigningIntent};

pub const URL: &str = "https://cdn.confidential.cloud";

const RELEASE_KEY: &str = "MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAEf8F1hpmwE+YCFXzjGtaQcrL6XZVT\
    JmEe5iSLvG1SyQSAew7WdMKF6o9t8e2TFuCkzlOhhlws2OHWbiFZnFWCFw==";
const DEV_KEY: &str = "MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAELcPl4Ik+qZuH4K049wksoXK/Os3Z\
    b92PDCpM7FZAINQF88s1TZS/HmRXYk62UJ4eqPduvUnJmXhNikhLbMi6fw==";

pub fn intents() -> Vec<SigningIntent> {
    let key = |der: &&str| Key {
        pem: Some(format!(
            "-----BEGIN PUBLIC KEY-----\n{der}\n-----END PUBLIC KEY-----\n"
        )),
        ..Key::default()
    };
    let intent = |name: &str, keys: &[&str]| SigningIntent {
        name: name.into(),
        keys: keys.iter().map(key).collect(),
        deprecated_keys: vec![],
    };
    vec![
        intent("release", &[RELEASE_KEY]),
        intent("dev", &[DEV_KEY, RELEASE_KEY]),
        intent("unsigned", &[]),
    ]
}
