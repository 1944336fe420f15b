//! Pools that wait for one another.

use nodeimage_testkit::cluster::NODES;
use nodeimage_testkit::provisioners::karpenter::{self, NodeClass};
use nodeimage_testkit::provisioners::{conditions, set_status};
use serde_json::json;

use super::karpenter::{in_mode, wait_for_terms};
use super::{NEW, OLD, add_pool, ami, operator, stage};
use crate::revoking::revoke;
use crate::stage::message;

#[test]
fn a_stage_waits_for_ready_machines_and_their_soak_and_a_revocation_stops_it() {
    let stage = stage();
    karpenter::install(&stage.api);
    let [first, second] =
        ["canary", "main"].map(|name| NodeClass::create(&stage.api, name, &ami(OLD)));
    let _operator = operator(&stage);
    let canary = add_pool(&stage, "canary", in_mode("Apply", "canary"));
    let mut spec = in_mode("Apply", "main");
    spec["after"] = json!({"poolRef": {"name": "canary"}});
    let main = add_pool(&stage, "main", spec);
    let waits = |words: &str| {
        stage.wait(&main, words, |object| {
            object["status"]["conditions"][0]["message"].is_string()
                && message(object, "Ready").contains(words)
        });
        assert_eq!(second.terms()[0]["id"], ami(OLD));
    };
    wait_for_terms(&first, NEW);
    first.resolve();
    stage.says(&canary, "Deployed");
    waits("proves nothing");

    stage.edit(&main, json!({"after": {"soak": "1h"}}));
    first.launch("a");
    waits("soaks on the pool");

    let node = format!("{NODES}/a");
    set_status(
        &stage.api,
        &node,
        json!({"conditions": conditions(&["Ready"], "False")}),
    );
    waits("not all Ready");

    revoke(&stage, &[NEW]);
    stage.edit(&main, json!({"after": {"soak": "2s"}}));
    set_status(
        &stage.api,
        &node,
        json!({"conditions": conditions(&["Ready"], "True")}),
    );
    waits("is revoked");

    stage.edit(&canary, json!({"after": {"poolRef": {"name": "main"}}}));
    revoke(&stage, &[]);
    waits("main -> canary -> main");
    stage.says(&canary, "PoolCycle");

    stage.edit(&canary, json!({"after": null}));
    wait_for_terms(&second, NEW);
}
