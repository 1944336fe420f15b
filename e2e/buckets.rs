//! The operator reads a private bucket, with keys from a Secret or as its own identity.

use nodeimage_testkit::bucket::{ACCESS_KEY, REGION, SECRET_KEY, identity_service, with_a_bucket};
use nodeimage_testkit::cluster::NAMESPACE;
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::{Server, free_port, nodeimage};
use serde_json::json;

use crate::stage::{REPOSITORY, Stage};

/// Its environment has the gateway's address and keys, and names `metadata` as the machine's metadata
/// service.
fn operator(stage: &Stage, metadata: &Server, flags: &str) -> Operator {
    let address = format!("127.0.0.1:{}", free_port());
    let command = nodeimage(["run", "--namespace", NAMESPACE, "--listen", &address])
        .words(flags)
        .env("AWS_EC2_METADATA_SERVICE_ENDPOINT", &metadata.url);
    let operator = Operator::of(command, &stage.account, &address);
    operator.wait_until_ready();
    operator
}

#[test]
fn a_bucket_is_read_with_the_keys_of_its_secret_and_no_others() {
    with_a_bucket(|gateway| {
        let stage = Stage::aws(&["v2.24.0"]);
        let metadata = identity_service();
        let endpoint = gateway.proxy(|_, pass_on| pass_on());
        let bucket =
            json!({"url": stage.repo.location(), "endpoint": endpoint.url, "region": REGION});
        stage.edit(REPOSITORY, bucket);
        let operator = operator(&stage, &metadata, "--workload-identity --log-level debug");
        let path = stage.add_image("workers", json!({"image": "v2.24.0"}));
        assert!(stage.says(&path, "ImageNotFound").contains("403"));
        let requests = endpoint.requests();
        assert!(
            requests
                .iter()
                .all(|own| own.header("authorization").is_none())
        );

        let secrets = format!("/api/v1/namespaces/{NAMESPACE}/secrets");
        let wrong = json!({"accesskey": ACCESS_KEY, "secretkey": "expired-secret"});
        stage.api.create(
            &secrets,
            &json!({"metadata": {"name": "keys"}, "stringData": wrong}),
        );
        stage.edit(REPOSITORY, json!({"secretRef": {"name": "keys"}}));
        assert!(
            stage
                .says(&path, "Unauthorized")
                .contains("SignatureDoesNotMatch")
        );

        let renewed = json!({"stringData": {"secretkey": SECRET_KEY}});
        stage.api.patch(&format!("{secrets}/keys"), &renewed);
        assert_eq!(stage.resolved(&path)["version"], "v2.24.0");
        let shown = stage.api.get(REPOSITORY)["status"]["url"].take();
        assert_eq!(shown, stage.repo.location());

        assert!(metadata.requests().is_empty());
        let log = operator.process.log();
        assert!(!log.contains(SECRET_KEY) && !log.contains("expired-secret"));
    });
}

#[test]
fn the_operators_identity_is_used_only_if_the_repository_and_the_flag_both_ask() {
    with_a_bucket(|_| {
        let stage = Stage::aws(&["v2.24.0"]);
        let metadata = identity_service();
        stage.edit(
            REPOSITORY,
            json!({"url": stage.repo.location(), "workloadIdentity": true}),
        );
        let path = stage.add_image("workers", json!({"image": "v2.24.0"}));

        let without_the_flag = operator(&stage, &metadata, "");
        let refusal = stage.says(REPOSITORY, "InvalidRepository");
        assert!(refusal.contains("--workload-identity"), "{refusal}");
        stage.says(&path, "InvalidRepository");
        drop(without_the_flag);
        assert!(metadata.requests().is_empty());

        let _operator = operator(&stage, &metadata, "--workload-identity");
        stage.resolved(&path);
        stage.recheck(&path);
        assert_eq!(metadata.count("security-credentials/role"), 1);

        let elsewhere = json!({"spec": {"endpoint": metadata.url}});
        let refusal = stage.api.try_patch(REPOSITORY, &elsewhere).unwrap_err();
        assert!(
            refusal.contains("cannot be used with endpoint"),
            "{refusal}"
        );
    });
}
