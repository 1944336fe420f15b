//! Reading a bucket: who we are to it, and what its refusals mean.

use nodeimage_testkit::bucket::{
    ACCESS_KEY, Gateway, REGION, VIRTUAL_DOMAIN, identity_service, with_a_bucket,
};
use nodeimage_testkit::cluster::{object, repository_spec};
use nodeimage_testkit::repository::{GCP, QEMU, v2};
use nodeimage_testkit::server::Manner;
use nodeimage_testkit::{Pki, Reply, Repo, Run, Scratch, Server};
use serde_json::{Value, json};

use crate::publish::{publish, raw_image};

const IMAGE: &str = "v2.24.0";

fn resolve(repo: &Repo) -> Run {
    repo.resolve(IMAGE, GCP)
}

fn as_user(run: Run, access_key: &str, secret_key: &str) -> Run {
    run.env("AWS_ACCESS_KEY_ID", access_key)
        .env("AWS_SECRET_ACCESS_KEY", secret_key)
}

fn without_keys(run: Run) -> Run {
    as_user(run, "", "")
}

#[track_caller]
fn assert_says(message: &str, words: &str) {
    assert!(message.contains(words), "{message}");
}

#[test]
fn a_disk_is_published_and_pulled_below_a_prefix_of_any_text() {
    with_a_bucket(|_| {
        let (repo, files) = (Repo::default(), Scratch::default());
        publish(&repo, &files, IMAGE)
            .args(raw_image(&files, "qemu", "disk"))
            .ok();
        let copy = format!("{}/a b+%41é", repo.location());
        repo.run("mirror v2.24.0 --raw-images --to")
            .args([&copy])
            .ok();
        assert!(repo.has(&format!("a b+%41é/{}", v2(IMAGE, "info.json"))));
        repo.run_at(&copy, "pull v2.24.0")
            .words(QEMU)
            .args(["--output", &files.path("pulled")])
            .ok();
        assert_eq!(files.read("pulled"), b"disk");
    });
}

#[test]
fn each_refusal_of_the_store_has_its_own_words() {
    with_a_bucket(|gateway| {
        let repo = Repo::with(&[IMAGE]);
        repo.resolve("v2.99.0", GCP).fails("ImageNotFound");

        let wrong = "not-the-secret-key";
        let message = as_user(resolve(&repo), ACCESS_KEY, wrong).fails("Unauthorized");
        assert_says(&message, "SignatureDoesNotMatch");
        assert!(!message.contains(wrong));
        let message = as_user(resolve(&repo), "nobody", wrong).fails("Unauthorized");
        assert_says(&message, "InvalidAccessKeyId");
        let message = as_user(resolve(&repo), ACCESS_KEY, "").fails("InvalidRepository");
        assert_says(&message, "set both");

        let elsewhere = resolve(&repo).env("AWS_REGION", "us-west-2");
        assert_says(&elsewhere.fails("RequestRefused"), "region");
        let misspelt = repo.run_at("s3://imagse", "resolve v2.24.0").words(GCP);
        assert_says(&misspelt.fails("RequestRefused"), "has no bucket imagse");

        gateway.add_user("lister", &["s3:ListBucket"]);
        let message = as_user(resolve(&repo), "lister", "lister").fails("Unauthorized");
        assert_says(&message, "denied access");
    });
}

#[test]
fn a_reader_needs_no_right_to_write_and_a_publisher_is_told_of_it() {
    with_a_bucket(|gateway| {
        let (repo, files) = (Repo::with(&[IMAGE]), Scratch::default());
        gateway.add_user("reader", &["s3:GetObject", "s3:ListBucket"]);
        as_user(resolve(&repo), "reader", "reader").ok();
        let next = || publish(&repo, &files, "v2.24.1");
        as_user(next().words("--dry-run"), "reader", "reader").ok();
        as_user(next(), "reader", "reader").fails("Unauthorized");
        assert_says(
            &without_keys(next()).fails("Unauthorized"),
            "Set AWS_ACCESS_KEY_ID",
        );
    });
}

/// Every test names a metadata service on loopback, so that not even a fault could reach the real one.
fn beside(service: &Server, run: Run) -> Run {
    without_keys(run).env("AWS_EC2_METADATA_SERVICE_ENDPOINT", &service.url)
}

#[test]
fn no_metadata_service_is_asked_without_the_flag() {
    with_a_bucket(|gateway| {
        let (repo, files) = (Repo::with(&[IMAGE]), Scratch::default());
        let service = identity_service();
        let message = beside(&service, resolve(&repo)).fails("ImageNotFound");
        assert_says(&message, "403");
        assert_says(
            &beside(&service, repo.run("versions")).fails("ImageNotFound"),
            "403",
        );
        gateway.allow("*", &["s3:GetObject", "s3:ListBucket"]);
        beside(&service, resolve(&repo)).ok();
        beside(&service, publish(&repo, &files, "v2.24.1")).fails("Unauthorized");
        assert!(service.requests().is_empty());
    });
}

#[test]
fn the_flag_takes_the_identity_in_each_way_that_aws_gives_one() {
    with_a_bucket(|_| {
        let (repo, files) = (Repo::default(), Scratch::default());
        let service = identity_service();
        let token = files.write("token", "pod-token\n");
        let agent = format!("{}/v1/credentials", service.url);
        let open_agent = format!("{}/v1/open", service.url);
        let ways = [
            ("security-credentials/role", vec![]),
            (
                "/v1/credentials",
                vec![
                    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", agent.as_str()),
                    ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", &token),
                ],
            ),
            (
                "/v1/credentials",
                vec![
                    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", agent.as_str()),
                    ("AWS_CONTAINER_AUTHORIZATION_TOKEN", "pod-token"),
                ],
            ),
            (
                "/v1/open",
                vec![("AWS_CONTAINER_CREDENTIALS_FULL_URI", open_agent.as_str())],
            ),
            (
                "AssumeRoleWithWebIdentity",
                vec![
                    ("AWS_ENDPOINT_URL_STS", service.url.as_str()),
                    ("AWS_WEB_IDENTITY_TOKEN_FILE", &token),
                    ("AWS_ROLE_ARN", "arn:aws:iam::1:role/images"),
                ],
            ),
        ];
        for (asked, variables) in ways {
            for run in [publish(&repo, &files, IMAGE), resolve(&repo)] {
                let mut run = beside(&service, run).words("--workload-identity");
                for (name, value) in &variables {
                    run = run.env(name, value);
                }
                run.ok();
                let requests = service.take_requests();
                let fetches = requests.iter().filter(|own| {
                    own.path.contains(asked) || String::from_utf8_lossy(&own.body).contains(asked)
                });
                assert_eq!(fetches.count(), 1, "{requests:?}");
            }
        }
    });
}

#[test]
fn an_identity_that_is_refused_or_half_set_is_not_replaced_by_the_machines() {
    with_a_bucket(|_| {
        let (repo, files) = (Repo::with(&[IMAGE]), Scratch::default());
        let service = identity_service();
        let with_token = || {
            beside(&service, resolve(&repo))
                .words("--workload-identity")
                .env("AWS_ENDPOINT_URL_STS", &service.url)
                .env("AWS_WEB_IDENTITY_TOKEN_FILE", files.write("t", "old-token"))
        };
        assert_says(
            &with_token().fails("Unauthorized"),
            "AWS_ROLE_ARN is not set",
        );
        let message = with_token()
            .env("AWS_ROLE_ARN", "arn")
            .fails("Unauthorized");
        assert_says(&message, "InvalidIdentityToken");
        assert!(!message.contains("old-token"));
        assert!(
            service
                .requests()
                .iter()
                .all(|request| !request.path.contains("latest"))
        );
    });
}

fn manifests(repo: &Repo, fields: &Value) -> String {
    let mut spec = repository_spec(&repo.location(), &repo.key);
    for (name, value) in fields.as_object().unwrap() {
        spec[name] = value.clone();
    }
    let secret = json!({
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": {"name": "keys"},
        "stringData": {"accesskey": "reader\r\n", "secretkey": "\u{feff}reader"},
    });
    let repository = object("NodeImageRepository", "default", spec);
    repo.write("manifests.yaml", format!("{repository}\n---\n{secret}"))
}

fn resolve_by_manifests(repo: &Repo, fields: &Value) -> Run {
    nodeimage_testkit::nodeimage(["resolve", IMAGE, "-f", &manifests(repo, fields)]).words(GCP)
}

fn recorder(gateway: &Gateway) -> Server {
    gateway.proxy(|_, pass_on| pass_on())
}

#[test]
fn an_endpoint_that_a_manifest_names_gets_only_the_manifests_keys() {
    with_a_bucket(|gateway| {
        let repo = Repo::with(&[IMAGE]);
        let endpoint = recorder(gateway);
        let service = identity_service();
        gateway.add_user("reader", &["s3:GetObject", "s3:ListBucket"]);

        let fields = json!({"endpoint": endpoint.url, "region": REGION});
        resolve_by_manifests(&repo, &fields).fails("ImageNotFound");
        beside(&service, resolve_by_manifests(&repo, &fields))
            .words("--workload-identity")
            .fails("ImageNotFound");
        let variables = json!({"name": " AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"});
        let fields = json!({"endpoint": endpoint.url, "secretRef": variables});
        resolve_by_manifests(&repo, &fields).fails("InvalidRepository");
        let requests = endpoint.take_requests();
        assert!(!requests.is_empty());
        assert!(
            requests
                .iter()
                .all(|request| request.header("authorization").is_none())
        );

        let fields = json!({"endpoint": endpoint.url, "secretRef": {"name": "keys"}});
        resolve_by_manifests(&repo, &fields).ok();
        assert_says(
            endpoint.requests()[0].header("authorization").unwrap(),
            "Credential=reader/",
        );

        let fields = json!({"endpoint": endpoint.url, "workloadIdentity": true});
        let refused = beside(&service, resolve_by_manifests(&repo, &fields))
            .words("--workload-identity")
            .finish();
        assert_eq!(refused.code, Some(1));
        assert_says(&refused.stderr, "cannot be used with endpoint");
        assert!(service.requests().is_empty());
    });
}

#[test]
fn a_store_that_wants_the_bucket_in_its_host_name_works_by_the_setting_that_is_named() {
    with_a_bucket(|gateway| {
        let (repo, files) = (Repo::default(), Scratch::default());
        let store = gateway.proxy(|request, pass_on| match request.header("host") {
            Some(host) if host.starts_with("images.") => pass_on(),
            _ => Reply::status(403).body("<Error><Code>SecondLevelDomainForbidden</Code></Error>"),
        });
        let endpoint = format!("http://{VIRTUAL_DOMAIN}:{}", store.port);
        let commands: [&dyn Fn() -> Run; 3] = [
            &|| publish(&repo, &files, IMAGE).args(raw_image(&files, "qemu", "disk")),
            &|| resolve(&repo),
            &|| nodeimage_testkit::nodeimage(["prune", "--repository", &repo.location()]),
        ];
        for command in commands {
            let at_the_store = || command().env("AWS_ENDPOINT_URL", &endpoint);
            assert_says(
                &at_the_store().fails("Unauthorized"),
                "--virtual-hosted-style",
            );
            at_the_store().words("--virtual-hosted-style").ok();
        }
        let anonymous = without_keys(resolve(&repo)).env("AWS_ENDPOINT_URL", &endpoint);
        assert_says(&anonymous.fails("RequestRefused"), "virtualHostedStyle");

        gateway.add_user("reader", &["s3:GetObject", "s3:ListBucket"]);
        let fields = json!({"endpoint": endpoint, "virtualHostedStyle": true, "insecure": true, "secretRef": {"name": "keys"}});
        resolve_by_manifests(&repo, &fields).ok();
        let by_address = resolve(&repo).words("--virtual-hosted-style");
        assert_says(&by_address.fails("InvalidRepository"), "IP address");
    });
}

#[test]
fn a_redirect_to_another_server_takes_no_credential_along() {
    with_a_bucket(|_| {
        let repo = Repo::with(&[IMAGE]);
        let files = Server::of(&repo.root());
        let target = files.url.clone();
        let endpoint = Server::answering(move |request| {
            let (_, path) = request.path.split_once("/constellation/").unwrap();
            Reply::redirect(&format!("{target}/constellation/{path}"))
        });
        resolve(&repo)
            .env("AWS_ENDPOINT_URL", &endpoint.url)
            .env("AWS_SESSION_TOKEN", "session")
            .ok();
        for name in ["authorization", "x-amz-security-token"] {
            assert!(endpoint.requests()[0].header(name).is_some());
            assert!(
                files
                    .requests()
                    .iter()
                    .all(|own| own.header(name).is_none())
            );
        }
    });
}

#[test]
fn readers_and_publishers_keep_the_rules_on_sizes_certificates_and_redirects() {
    with_a_bucket(|_| {
        let (repo, files) = (Repo::with(&[IMAGE]), Scratch::default());
        let pki = Pki::default();
        let endless = Server::with_tls("/nonexistent", &pki, false);
        endless.always(Reply::ok(vec![b' '; 1 << 16]).manner(Manner::Endless));
        let commands: [&dyn Fn() -> Run; 2] =
            [&|| resolve(&repo), &|| publish(&repo, &files, IMAGE)];
        for command in commands {
            let at_endless = || command().env("AWS_ENDPOINT_URL", &endless.url);
            assert_says(&at_endless().fails("RepositoryUnavailable"), "certificate");
            at_endless()
                .args(["--ca-file", &pki.ca()])
                .fails("LimitExceeded");

            let plain = Server::of(&repo.root());
            let redirecting = Server::with_tls("/nonexistent", &pki, false);
            redirecting.always(Reply::redirect(&plain.url));
            let refused = command()
                .env("AWS_ENDPOINT_URL", &redirecting.url)
                .args(["--ca-file", &pki.ca()])
                .finish();
            assert_says(&refused.stderr, "redirect");
            assert!(plain.requests().is_empty());
        }
    });
}
