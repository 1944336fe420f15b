//! The real binary against local servers, real cosign and real registries.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a test fails by panicking"
)]

/// Makes three tests of each function that takes the kind of a registry.
macro_rules! on_every_registry {
    ($($test:ident),* $(,)?) => {
        $(mod $test {
            use nodeimage_testkit::registry::Kind;

            #[test]
            fn distribution() {
                super::$test(Kind::Distribution);
            }

            #[test]
            fn distribution_with_tokens() {
                super::$test(Kind::DistributionWithTokens);
            }

            #[test]
            fn with_referrers() {
                super::$test(Kind::WithReferrers);
            }
        })*
    };
}

/// Makes two tests of each function: one whose repositories are folders, and one where they are in a
/// bucket.
macro_rules! in_a_folder_and_a_bucket {
    ($($test:ident),* $(,)?) => {
        $(mod $test {
            #[test]
            fn folder() {
                super::$test();
            }

            #[test]
            fn bucket() {
                nodeimage_testkit::bucket::with_a_bucket(|_| super::$test());
            }
        })*
    };
}

mod air_gap;
mod any_image;
mod bucket_faults;
mod bucket_writes;
mod buckets;
mod builders;
mod corpus;
mod daily_work;
mod downloads;
mod export;
mod fetchers;
mod firmware;
mod histories;
mod hosted_registries;
mod leftovers;
mod lifecycle;
mod log;
mod logins;
mod manifests;
mod measure;
mod measured_publishing;
mod messages;
mod mirror;
mod mistakes;
mod oci;
mod outside_signer;
mod profiles;
mod project;
mod prune;
mod publish;
mod pull;
mod pushing;
mod ranges;
mod referrers;
mod registries;
mod released;
mod resigning;
mod resolve;
mod retries;
mod signatures;
mod transport;
mod usage;
