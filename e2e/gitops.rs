//! Real objects in every state, as Flux's kstatus library and Argo CD's Lua read them.

use nodeimage_testkit::{Reply, package, project, tool};
use serde_json::{Value, json};

use crate::constellation::{Constellation, WORKERS};
use crate::stage::{REPOSITORY, ROLLOUT};

#[track_caller]
pub fn assert_health(object: &Value, flux: &str, argo: &str) {
    let lua = package("lua5.1", "lua5.1")
        .words("e2e/argo-health.lua examples/argocd/health.lua")
        .within(project(""));
    for (run, expected) in [(tool("kstatus"), flux), (lua, argo)] {
        let verdict = run.input(object.to_string()).ok();
        assert!(verdict.starts_with(expected), "{verdict} for {object}");
    }
}

#[test]
fn flux_and_argo_read_each_kind_in_each_state() {
    let cluster = Constellation::with_rollout(&[]);
    let all = [WORKERS, REPOSITORY, ROLLOUT];
    let read = |paths: &[&str], flux: &str, argo: &str| {
        for path in paths {
            assert_health(&cluster.api.get(path), flux, argo);
        }
    };
    read(&all, "InProgress", "Progressing");

    let operator = cluster.operator("--rollout");
    cluster.says(ROLLOUT, "Deployed");
    cluster.says(REPOSITORY, "Usable");
    read(&all, "Current", "Healthy");

    drop(operator);
    cluster.edit(WORKERS, json!({"image": "v2.24.1"}));
    cluster.edit(REPOSITORY, json!({"timeout": "5s"}));
    cluster.edit(ROLLOUT, json!({"allow": "Minor"}));
    read(&all, "InProgress", "Progressing");

    // A repository is judged without the network, so it is never retrying.
    cluster.server.always(Reply::status(503));
    let _operator = cluster.operator("--rollout");
    cluster.says(WORKERS, "RepositoryUnavailable");
    cluster.says(ROLLOUT, "ImageNotReady");
    read(&[WORKERS, ROLLOUT], "InProgress", "Progressing");

    cluster.edit(
        REPOSITORY,
        json!({"signingIntents": [{"name": "release", "keys": [{"pem": "no key"}]}]}),
    );
    cluster.says(REPOSITORY, "InvalidRepository");
    cluster.says(ROLLOUT, "ImageRefused");
    read(&all, "Failed", "Degraded");
}
