//! The commands of the page for each provisioner, whose output must be what the page shows.

use nodeimage_testkit::playground::shell_setup;
use nodeimage_testkit::provisioners::cluster_api::{DEPLOYMENT_LABEL, Fleet, aws_machine};
use nodeimage_testkit::provisioners::karpenter::{self, NodeClass};
use nodeimage_testkit::provisioners::name_of;
use nodeimage_testkit::{Scratch, project};

use super::cluster_api::{IN_A_DEPLOYMENT, next_template};
use super::{OLD, ami, operator, stage};
use crate::stage::Stage;
use crate::tutorial::{follow, steps};

/// The provisioner replaces the machines before the page's last command.
fn follow_page(stage: &Stage, page: &str, replace_machines: impl FnOnce()) {
    let _operator = operator(stage);
    let workspace = Scratch::default();
    let setup = shell_setup(&stage.plane, &stage.server, &workspace);
    let all = steps(&std::fs::read_to_string(project(page)).unwrap());
    let (before, last) = all.split_at(all.len() - 1);
    follow(before, setup.clone());
    replace_machines();
    follow(last, setup);
}

#[test]
fn the_page_on_karpenter_moves_a_class() {
    let stage = stage();
    karpenter::install(&stage.api);
    let class = NodeClass::create(&stage.api, "default", &ami(OLD));
    class.launch("a");
    follow_page(&stage, "docs/karpenter.md", || {
        class.resolve();
        class.replace_drifted();
    });
}

#[test]
fn the_page_on_cluster_api_moves_a_deployment() {
    let stage = stage();
    let fleet = Fleet::on_aws(&stage.api, "v1beta2");
    fleet.install();
    fleet.add_template("by-hand", &aws_machine(&ami(OLD)));
    let deployment = fleet.add_deployment("workers", "by-hand");
    fleet.add_machine("a", (DEPLOYMENT_LABEL, "workers"), "by-hand");
    follow_page(&stage, "docs/cluster-api.md", || {
        let copy = next_template(&fleet, &deployment, IN_A_DEPLOYMENT, "by-hand");
        fleet.add_machine("b", (DEPLOYMENT_LABEL, "workers"), name_of(&copy));
        fleet.remove_machine("a");
    });
}
