//! Logging in to a bucket with the profiles of AWS's own tools.

use std::os::unix::fs::PermissionsExt;

use nodeimage_testkit::bucket::{
    ACCESS_KEY, Gateway, REGION, SECRET_KEY, identity_service, with_a_bucket,
};
use nodeimage_testkit::repository::GCP;
use nodeimage_testkit::{Repo, Run, Scratch, Server, saved_forms};
use serde_json::json;

const IMAGE: &str = "v2.24.0";

/// Somebody with a private bucket, and no variable that leads to it.
struct User {
    repo: Repo,
    home: Scratch,
    service: Server,
    /// The lines that say where the bucket is.
    place: String,
}

impl User {
    fn of(gateway: &Gateway) -> Self {
        Self {
            repo: Repo::with(&[IMAGE]),
            home: Scratch::default(),
            service: identity_service(),
            place: format!("region = {REGION}\nendpoint_url = {}\n", gateway.url),
        }
    }

    fn at_home(&self, mut run: Run) -> Run {
        for name in [
            "AWS_ACCESS_KEY_ID",
            "AWS_SECRET_ACCESS_KEY",
            "AWS_REGION",
            "AWS_ENDPOINT_URL",
        ] {
            run = run.env(name, "");
        }
        // If a profile's endpoint were missed, the request would end at this proxy and not at AWS.
        run.env("HTTPS_PROXY", &self.service.url)
            .env("HOME", self.home.path(""))
            .env("PATH", self.home.path("bin"))
            .env("AWS_ENDPOINT_URL_STS", &self.service.url)
            .env("AWS_EC2_METADATA_SERVICE_ENDPOINT", &self.service.url)
    }

    fn resolve(&self) -> Run {
        self.at_home(self.repo.resolve(IMAGE, GCP))
    }

    /// Writes the profile `work`, with these lines after those of the place.
    fn resolve_with(&self, lines: &str) -> Run {
        self.home.write(
            ".aws/config",
            format!("[profile work]\n{}{lines}\n", self.place),
        );
        self.resolve().env("AWS_PROFILE", "work")
    }

    /// A program that notes how it was run, and prints the keys of the bucket's owner.
    fn install(&self, name: &str, expiration: &str) {
        let keys = json!({"Version": 1, "AccessKeyId": ACCESS_KEY, "SecretAccessKey": SECRET_KEY, "Expiration": expiration});
        let script = format!(
            "#!/bin/sh\necho \"$* $AWS_EC2_METADATA_DISABLED\" >> \"$HOME/runs\"\necho '{keys}'\n"
        );
        let path = self.home.write(&format!("bin/{name}"), script);
        std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o755)).unwrap();
    }

    fn runs(&self) -> Vec<String> {
        let runs = String::from_utf8(self.home.read("runs")).unwrap();
        runs.lines().map(|line| line.trim().into()).collect()
    }
}

fn keys(id: &str, secret: &str) -> String {
    format!("aws_access_key_id = {id}\naws_secret_access_key = {secret}\n")
}

#[test]
fn the_default_profile_is_read_however_its_files_were_saved() {
    with_a_bucket(|gateway| {
        let user = User::of(gateway);
        let configs = saved_forms(&format!("[default]\n{}", user.place));
        let credentials = saved_forms(&format!("[default]\n{}", keys(ACCESS_KEY, SECRET_KEY)));
        for ((_, config), (_, credentials)) in configs.into_iter().zip(credentials) {
            user.home.write(".aws/config", config);
            user.home.write(".aws/credentials", credentials);
            user.resolve().ok();
        }
        let files = Scratch::default();
        user.at_home(crate::publish::publish(&user.repo, &files, "v2.24.1"))
            .ok();
        assert!(user.service.requests().is_empty());
    });
}

#[test]
fn the_variables_choose_the_files_and_the_profile_and_their_keys_win() {
    with_a_bucket(|gateway| {
        let user = User::of(gateway);
        let config = format!(
            "[profile work]\nregion = {REGION}\nservices = own\n[services own]\ns3 =\n  endpoint_url = {}\n",
            gateway.url
        );
        let credentials = format!(
            "[default]\n{}[work]\n{}",
            keys("a", "b"),
            keys(ACCESS_KEY, SECRET_KEY)
        );
        let resolve = || {
            user.resolve()
                .env("AWS_PROFILE", "work")
                .env("AWS_CONFIG_FILE", user.home.write("config", &config))
                .env(
                    "AWS_SHARED_CREDENTIALS_FILE",
                    user.home.write("keys", &credentials),
                )
        };
        resolve().ok();
        let with_other_keys = resolve()
            .env("AWS_ACCESS_KEY_ID", "nobody")
            .env("AWS_SECRET_ACCESS_KEY", "wrong");
        assert!(
            with_other_keys
                .fails("Unauthorized")
                .contains("InvalidAccessKeyId")
        );
        let misspelt = resolve().env("AWS_PROFILE", "wrok");
        assert!(misspelt.fails("InvalidRepository").contains("wrok"));
    });
}

#[test]
fn a_profile_that_was_not_chosen_changes_nothing_for_another_login() {
    with_a_bucket(|gateway| {
        let user = User::of(gateway);
        user.home.write(".aws/config", "no settings at all");
        let resolve = || {
            user.resolve()
                .env("AWS_ENDPOINT_URL", &gateway.url)
                .env("AWS_REGION", REGION)
        };
        resolve()
            .env("AWS_ACCESS_KEY_ID", ACCESS_KEY)
            .env("AWS_SECRET_ACCESS_KEY", SECRET_KEY)
            .ok();
        resolve().words("--workload-identity").ok();
        assert!(resolve().fails("FileError").contains(".aws/config: line 1"));
    });
}

#[test]
fn a_role_is_assumed_with_the_keys_of_its_source_or_with_a_token() {
    with_a_bucket(|gateway| {
        let user = User::of(gateway);
        let source = keys("source", "secret");
        let token = user.home.write("token", "pod-token");
        for lines in [
            format!("source_profile = base\n[profile base]\n{source}"),
            format!("source_profile = work\n{source}"),
            format!("web_identity_token_file = {token}"),
        ] {
            user.resolve_with(&format!(
                "role_arn = arn:a\nrole_session_name = me\n{lines}"
            ))
            .ok();
            let requests = user.service.take_requests();
            assert_eq!(requests.len(), 1);
            assert!(
                requests[0]
                    .body
                    .ends_with(b"RoleArn=arn%3Aa&RoleSessionName=me")
            );
        }
    });
}

#[test]
fn a_profile_reaches_a_metadata_service_only_with_the_flag() {
    with_a_bucket(|gateway| {
        let user = User::of(gateway);
        let resolve = || user.resolve_with("role_arn = a\ncredential_source = Ec2InstanceMetadata");
        assert!(
            resolve()
                .fails("InvalidRepository")
                .contains("--workload-identity")
        );
        assert!(user.service.requests().is_empty());
        // The stand-in lets only the user `source` assume a role.
        resolve().words("--workload-identity").fails("Unauthorized");
        let last = user.service.requests().pop().unwrap();
        assert!(
            last.header("authorization")
                .unwrap()
                .contains(&format!("={ACCESS_KEY}/"))
        );
    });
}

#[test]
fn a_credential_process_is_run_once_and_again_when_its_keys_expire() {
    with_a_bucket(|gateway| {
        let user = User::of(gateway);
        let resolve = || user.resolve_with("credential_process = get-keys 'for work'");
        user.install("get-keys", "2099-01-01T00:00:00+00:00");
        resolve().ok();
        assert_eq!(user.runs(), ["for work"]);
        user.install("get-keys", "2001-01-01T00:00:00Z");
        resolve().ok();
        assert!(user.runs().len() > 2);
    });
}

#[test]
fn single_sign_on_is_left_to_the_aws_cli_which_may_ask_no_metadata_service() {
    with_a_bucket(|gateway| {
        let user = User::of(gateway);
        let resolve = || user.resolve_with("sso_session = company");
        assert!(
            resolve()
                .fails("Unauthorized")
                .contains("needs the AWS CLI")
        );
        user.install("aws", "2099-01-01T00:00:00Z");
        resolve().ok();
        assert_eq!(
            user.runs(),
            ["configure export-credentials --format process --profile=work true"]
        );
    });
}

#[test]
fn a_profile_that_cannot_be_used_is_named_with_the_cause_and_without_its_secrets() {
    with_a_bucket(|gateway| {
        let user = User::of(gateway);
        for (lines, reason, cause) in [
            (
                "aws_secret_access_key = hunter2",
                "InvalidRepository",
                "must have both",
            ),
            ("role_arn = a", "InvalidRepository", "needs one of"),
            (
                "role_arn = a\nsource_profile = gone",
                "InvalidRepository",
                "does not exist",
            ),
            (
                "role_arn = a\nsource_profile = work",
                "InvalidRepository",
                "circle",
            ),
            (
                "credential_process = echo hunter2",
                "Unauthorized",
                "cannot be read",
            ),
            (
                "credential_process = echo hunter2; exit 7",
                "Unauthorized",
                "exit status: 7",
            ),
        ] {
            let message = user.resolve_with(lines).fails(reason);
            assert!(
                message.contains(cause) && message.contains("work"),
                "{message}"
            );
            assert!(!message.contains("hunter2"), "{message}");
        }
    });
}
