//! The commands of the verifier's page, whose output must be what the page shows.

use nodeimage_testkit::playground::shell_setup;
use nodeimage_testkit::trustee::{self, VALUES, reference_values};
use nodeimage_testkit::{Scratch, project, until};
use serde_json::json;

use super::{NEW, OLD, add_class, ami, bring_into_effect, operator, stage};
use crate::pools::add_pool;
use crate::tutorial::{follow, steps};

#[test]
fn the_page_on_trustee_takes_a_pool_through_an_upgrade_and_removes_the_value() {
    let stage = stage();
    let class = add_class(&stage, "default", OLD);
    add_pool(
        &stage,
        "workers",
        json!({"mode": "Apply", "karpenter": {"nodeClass": "default"}}),
    );
    let _operator = operator(&stage);
    let workspace = Scratch::default();
    let page = std::fs::read_to_string(project("docs/trustee.md")).unwrap();
    let blocks: Vec<_> = page
        .split("```console\n")
        .skip(1)
        .map(|block| steps(&format!("```console\n{block}")))
        .collect();
    let [joining, joined, upgrading, upgraded, removing] = &blocks[..] else {
        panic!("the page has {} blocks of commands", blocks.len());
    };
    let run = |steps| follow(steps, shell_setup(&stage.plane, &stage.server, &workspace));

    run(joining);
    bring_into_effect(&stage, &[OLD]);
    run(joined);
    run(upgrading);
    bring_into_effect(&stage, &[OLD, NEW]);
    until("the move", || class.terms() == json!([{"id": ami(NEW)}]));
    class.resolve();
    class.replace_drifted();
    bring_into_effect(&stage, &[NEW]);
    run(upgraded);

    run(removing);
    let left = stage.api.get(VALUES);
    assert_eq!(
        reference_values(&left),
        reference_values(&trustee::first_config_map())
    );
    assert!(left["metadata"]["annotations"].is_null());
}
