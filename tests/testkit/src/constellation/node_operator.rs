//! Constellation's node operator, one reconcile at a time.
//!
//! It adds one machine, which a PendingNode tracks. Once that has joined with the wanted image it
//! becomes the heir of an outdated node, the donor, which is drained under a NodeMaintenance and
//! deleted.

use serde_json::{Value, json};

use super::{JOIN, MAINTENANCES, NODE_IMAGE, NODE_VERSION, PENDING_NODES, StandIn, join_service};
use crate::cluster::NODES;

const DONOR: &str = "constellation.edgeless.systems/donor";
const HEIR: &str = "constellation.edgeless.systems/heir";
const OBSOLETE: &str = "constellation.edgeless.systems/obsolete";

/// What one reconcile did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    UpToDate,
    LaunchedMachine,
    PairedNodes,
    CordonedNode,
    DeletedNode,
    /// Nodes are outdated, and nothing more can be done about it.
    Stuck,
}

/// The names of the nodes, in the groups that NodeVersion's status has.
#[derive(Default)]
struct Groups {
    outdated: Vec<String>,
    up_to_date: Vec<String>,
    donors: Vec<String>,
    heirs: Vec<String>,
    /// New nodes of the wanted image that have no donor yet.
    mints: Vec<String>,
    obsolete: Vec<String>,
    pending: Vec<String>,
}

impl Groups {
    fn is_outdated(&self) -> bool {
        [&self.outdated, &self.heirs, &self.pending, &self.obsolete]
            .iter()
            .any(|group| !group.is_empty())
    }

    /// How many machines may be added: one, less those that are on their way in or out.
    fn budget(&self) -> usize {
        1_usize.saturating_sub(self.heirs.len() + self.pending.len())
    }

    fn status(&self) -> Value {
        let list = |kind: &str, names: &[String]| -> Value {
            names
                .iter()
                .map(|name| json!({"kind": kind, "name": name}))
                .collect()
        };
        let (outdated, reason) = if self.is_outdated() {
            ("True", "NodeVersionsOutOfDate")
        } else {
            ("False", "NodeVersionsUpToDate")
        };
        json!({
            "activeclusterversionupgrade": false,
            "budget": self.budget(),
            "conditions": [{"type": "Outdated", "status": outdated, "reason": reason, "message": "",
                "lastTransitionTime": "2026-01-01T00:00:00Z"}],
            "outdated": list("Node", &self.outdated),
            "upToDate": list("Node", &self.up_to_date),
            "donors": list("Node", &self.donors),
            "heirs": list("Node", &self.heirs),
            "mints": list("Node", &self.mints),
            "obsolete": list("Node", &self.obsolete),
            "pending": list("PendingNode", &self.pending),
        })
    }
}

fn name_of(object: &Value) -> String {
    object["metadata"]["name"].as_str().unwrap().into()
}

impl StandIn {
    /// One reconcile. On OpenStack and QEMU the node operator does nothing, and writes no status.
    pub fn reconcile(&self) -> Turn {
        if !self.replaces_nodes() {
            return Turn::UpToDate;
        }
        self.let_machines_join();
        self.forget_machines_that_left();
        let wanted = self.api.get(NODE_VERSION)["spec"]["image"]
            .as_str()
            .unwrap()
            .to_owned();
        let groups = self.group_nodes(&wanted);
        self.api.patch(
            &format!("{NODE_VERSION}/status"),
            &json!({"status": groups.status()}),
        );

        if !groups.is_outdated() {
            return Turn::UpToDate;
        }
        if let Some(mint) = groups.mints.first() {
            self.pair(mint, groups.outdated.first());
            return Turn::PairedNodes;
        }
        if let Some(leaving) = groups.donors.first().or(groups.obsolete.first()) {
            return self.drain_and_delete(leaving, &groups.heirs);
        }
        let variant = self.variant();
        let group_image = self.cloud.scaling_group_image(&variant, &wanted);
        if groups.budget() == 0
            || !group_image.is_some_and(|image| image.eq_ignore_ascii_case(&wanted))
        {
            return Turn::Stuck;
        }
        let name = self.new_node_name();
        self.booting
            .lock()
            .unwrap()
            .insert(name.clone(), self.cloud.launch(&variant, &wanted).unwrap());
        self.track(&name, "Join");
        Turn::LaunchedMachine
    }

    /// Reconciles until this turn is taken, and fails if the node operator comes to rest before it.
    #[track_caller]
    pub fn reconcile_until(&self, wanted: Turn) {
        loop {
            let turn = self.reconcile();
            if turn == wanted {
                return;
            }
            assert!(
                !matches!(turn, Turn::UpToDate | Turn::Stuck),
                "the node operator is {turn:?}, not {wanted:?}; a new node: {:?}; {}",
                self.admit_new_node(),
                self.api.get(NODE_VERSION)
            );
        }
    }

    #[track_caller]
    pub fn replace_all_nodes(&self) {
        self.reconcile_until(Turn::UpToDate);
    }

    /// Lets the 30 minutes pass after which a machine that has not joined is given up.
    pub fn pass_join_deadline(&self) {
        for name in std::mem::take(&mut *self.booting.lock().unwrap()).into_keys() {
            self.api.delete(&format!("{PENDING_NODES}/{name}"));
        }
    }

    /// Booted machines try to join. A PendingNode stays when its node joins.
    pub fn let_machines_join(&self) {
        let join_config = self.api.get(JOIN);
        self.booting.lock().unwrap().retain(|name, machine| {
            let admitted = join_service::admit(&join_config, machine).is_ok();
            if admitted {
                self.add_node(name, &machine.image);
            }
            !admitted
        });
    }

    fn forget_machines_that_left(&self) {
        for pending in self
            .api
            .list(PENDING_NODES)
            .iter()
            .filter(|pending| pending["spec"]["goal"] == "Leave")
        {
            self.api
                .delete(&format!("{PENDING_NODES}/{}", name_of(pending)));
        }
    }

    fn group_nodes(&self, wanted: &str) -> Groups {
        let mut groups = Groups {
            pending: self.api.list(PENDING_NODES).iter().map(name_of).collect(),
            ..Groups::default()
        };
        for node in self.api.list(NODES) {
            let name = name_of(&node);
            let annotations = &node["metadata"]["annotations"];
            let has_wanted_image = annotations[NODE_IMAGE]
                .as_str()
                .unwrap()
                .eq_ignore_ascii_case(wanted);
            let group = if annotations[OBSOLETE] == "true" {
                &mut groups.obsolete
            } else if !has_wanted_image && annotations[HEIR].is_string() {
                &mut groups.donors
            } else if !has_wanted_image {
                &mut groups.outdated
            } else if annotations[DONOR].is_string() {
                &mut groups.heirs
            } else if groups.pending.contains(&name) {
                &mut groups.mints
            } else {
                &mut groups.up_to_date
            };
            group.push(name);
        }
        groups
    }

    fn pair(&self, mint: &str, outdated: Option<&String>) {
        match outdated {
            Some(donor) => {
                self.annotate(mint, DONOR, json!(donor));
                self.annotate(donor, HEIR, json!(mint));
            }
            None => self.annotate(mint, OBSOLETE, json!("true")),
        }
        self.api.delete(&format!("{PENDING_NODES}/{mint}"));
    }

    /// The NodeMaintenance is never deleted, so a node that is no longer to go stays cordoned.
    fn drain_and_delete(&self, name: &str, heirs: &[String]) -> Turn {
        if self.api.try_get(&format!("{MAINTENANCES}/{name}")).is_err() {
            let maintenance = json!({"apiVersion": "nodemaintenance.medik8s.io/v1beta1", "kind": "NodeMaintenance",
                "metadata": {"name": name}, "spec": {"nodeName": name}});
            self.api.create(MAINTENANCES, &maintenance);
            self.api.patch(
                &format!("{NODES}/{name}"),
                &json!({"spec": {"unschedulable": true}}),
            );
            return Turn::CordonedNode;
        }
        self.api.delete(&format!("{NODES}/{name}"));
        self.track(name, "Leave");
        for heir in heirs {
            self.annotate(heir, DONOR, Value::Null);
        }
        Turn::DeletedNode
    }

    fn track(&self, name: &str, goal: &str) {
        let pending = json!({"apiVersion": "update.edgeless.systems/v1alpha1", "kind": "PendingNode",
            "metadata": {"name": name}, "spec": {"nodeName": name, "goal": goal}});
        self.api.create(PENDING_NODES, &pending);
    }

    fn annotate(&self, node: &str, key: &str, value: Value) {
        self.api.patch(
            &format!("{NODES}/{node}"),
            &json!({"metadata": {"annotations": {key: value}}}),
        );
    }
}
