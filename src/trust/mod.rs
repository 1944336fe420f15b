//! Keys, signatures, bundles and intents. Nothing here does I/O.

mod bundle;
mod entry;
pub mod key;
pub mod pem;
pub mod policy;
pub mod revocations;
pub mod root;
pub mod signature;
pub mod signer;
pub mod signing;
#[cfg(test)]
mod tests;
