//! The objects of a history, and what people do to them.

use std::time::{Duration, Instant};

use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::trustee::{self, Trustee, VERIFIER};
use crate::reconcile::pool::objects::Provisioners;
use crate::reconcile::state::Settings;
use crate::reconcile::tests::api_server::{ApiServer, Id};
use crate::reconcile::tests::repository::Repository;
use crate::reconcile::tests::scene::{self, KEYS, REPOSITORY, VERSIONS, WORKERS};
use crate::reconcile::time::Now;
use crate::reconcile::watch::{Namespace, Watch};

const CORE: &str = "cluster.x-k8s.io/v1beta2";
const INFRASTRUCTURE: &str = "infrastructure.cluster.x-k8s.io/v1beta2";

const fn in_the_fleet(
    name: &'static str,
    api_version: &'static str,
    plural: &'static str,
) -> Watch {
    Watch::of(name, api_version, plural)
        .within(Namespace::Named("fleet"))
        .on_demand()
}

pub const CLAIMS: Watch = Watch::of("NodeClaim", "karpenter.sh/v1", "nodeclaims").on_demand();
pub const SETS: Watch = in_the_fleet("MachineSet", CORE, "machinesets");
pub const MACHINES: Watch = in_the_fleet("Machine", CORE, "machines");
pub const CLONES: Watch = in_the_fleet("AWSMachine", INFRASTRUCTURE, "awsmachines");
pub const TEMPLATES: Watch =
    in_the_fleet("AWSMachineTemplate", INFRASTRUCTURE, "awsmachinetemplates");
pub const CLASS: Id = (
    Watch::of("EC2NodeClass", "karpenter.k8s.aws/v1", "ec2nodeclasses").on_demand(),
    "canary",
);
pub const DEPLOYMENT: Id = (
    in_the_fleet("MachineDeployment", CORE, "machinedeployments"),
    "main",
);
pub const USERS_TEMPLATE: Id = (TEMPLATES, "by-hand");
pub const CANARY: Id = (Watch::POOLS, "canary");
pub const MAIN: Id = (Watch::POOLS, "main");

pub const SOAK: Duration = Duration::from_secs(40);
pub const FOREIGN: &str = "ami-0bad";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Setup {
    PoolsAlone,
    WithAVerifier,
}

pub fn settings() -> Settings {
    Settings {
        verifier_namespaces: vec![trustee::NAMESPACE],
        provisioners: Provisioners {
            karpenter: true,
            cluster_api_namespaces: vec!["fleet"],
        },
        ..Settings::default()
    }
}

/// The spec of a deployment or a set.
pub fn using(template: &str) -> Value {
    let reference = json!({"apiGroup": "infrastructure.cluster.x-k8s.io", "kind": "AWSMachineTemplate", "name": template});
    json!({"clusterName": "fleet", "template": {"spec": {"infrastructureRef": reference}}})
}

pub fn template_of(object: &Value) -> Id {
    scene::id(
        TEMPLATES,
        object["spec"]["template"]["spec"]["infrastructureRef"]["name"]
            .as_str()
            .unwrap(),
    )
}

pub struct World {
    pub rng: Rng,
    pub now: Now,
    pub api: ApiServer,
    pub repository: Repository,
    pub setup: Setup,
    pub trustee: Trustee,
    pub story: Vec<String>,
}

impl World {
    pub fn new(seed: u64, setup: Setup) -> Self {
        let first = scene::reference(VERSIONS[0]);
        let mut api = ApiServer::default();
        let mut repository = scene::trusting(Some(&KEYS[0]));
        repository["allowUnsignedOutputs"] = json!(true);
        api.create(REPOSITORY, json!({"spec": repository}));
        let target =
            json!({"csp": "aws", "region": "eu-west-1", "attestationVariant": "aws-sev-snp"});
        api.create(
            WORKERS,
            json!({"spec": {"image": VERSIONS[0], "target": target}}),
        );
        api.create(
            CLASS,
            json!({"spec": {"amiFamily": "Custom", "amiSelectorTerms": [{"id": first}]}}),
        );
        api.create(
            USERS_TEMPLATE,
            json!({"spec": {"template": {"spec": {"ami": {"id": first}}}}}),
        );
        api.create(DEPLOYMENT, json!({"spec": using(USERS_TEMPLATE.1)}));

        let image = json!({"name": WORKERS.1});
        api.create(CANARY, json!({"spec": {"nodeImageRef": image, "mode": "Apply", "karpenter": {"nodeClass": CLASS.1}}}));
        let deployment = json!({"namespace": "fleet", "machineDeployment": DEPLOYMENT.1});
        let after = json!({"poolRef": {"name": CANARY.1}, "soak": format!("{}s", SOAK.as_secs())});
        api.create(MAIN, json!({"spec": {"nodeImageRef": image, "mode": "Apply", "clusterAPI": deployment, "after": after}}));
        let now = Now {
            instant: Instant::now(),
            date: Timestamp::constant(1_800_000_000, 0),
        };
        let mut world = Self {
            setup,
            trustee: Trustee::default(),
            rng: Rng::with_seed(seed),
            now,
            api,
            repository: Repository::new(),
            story: Vec::new(),
        };
        if setup == Setup::WithAVerifier {
            trustee::install(&mut world);
        }
        world
    }

    pub fn tell(&mut self, what: impl AsRef<str>) {
        self.story.push(format!(
            "{} {}",
            self.now.date.strftime("%T%.3f"),
            what.as_ref()
        ));
    }

    pub fn get(&self, id: Id) -> &Value {
        self.api.get(id).unwrap_or(&Value::Null)
    }

    pub fn all(&self, watch: Watch) -> Vec<(Id, Value)> {
        let of_watch = self.api.objects.iter().filter(|(id, _)| id.0 == watch);
        of_watch
            .map(|(id, object)| (*id, object.value.clone()))
            .collect()
    }

    pub fn edit(&mut self, id: Id, spec: Value) {
        self.tell(format!("the spec of {} {} gets {spec}", id.0, id.1));
        self.api.patch(id, &Value::from_iter([("spec", spec)]));
    }

    pub fn pass_time_until(&mut self, time: Instant) {
        let wait = time.saturating_duration_since(self.now.instant);
        self.now = Now {
            instant: self.now.instant + wait,
            date: self.now.date + wait,
        };
    }

    pub fn name_a_version(&mut self) {
        let version = VERSIONS[self.rng.usize(..VERSIONS.len())];
        self.edit(WORKERS, json!({"image": version}));
    }

    pub fn someone_acts(&mut self) {
        trustee::note_revocation(self);
        if self.setup == Setup::WithAVerifier && self.rng.u8(..3) == 0 {
            trustee::someone_acts(self);
        } else {
            self.someone_acts_on_the_pools();
        }
        trustee::note_revocation(self);
    }

    fn someone_acts_on_the_pools(&mut self) {
        let pool = [CANARY, MAIN][self.rng.usize(..2)];
        let version = VERSIONS[self.rng.usize(..VERSIONS.len())];
        let is_rare = self.rng.u8(..3) == 0;
        match self.rng.u8(..12) {
            0..=2 => self.name_a_version(),
            3 => self.edit(REPOSITORY, json!({"revokedImages": [{"image": version}]})),
            4 => self.edit(
                REPOSITORY,
                scene::trusting(Some(&KEYS[usize::from(is_rare)])),
            ),
            5 => self.edit(
                pool,
                json!({"mode": if is_rare { "Observe" } else { "Apply" }}),
            ),
            6 => self.edit(pool, json!({"suspend": is_rare})),
            7 => {
                let opening = scene::time_of_day(self.now.date + SignedDuration::from_mins(1));
                self.edit(
                    pool,
                    json!({"windows": [{"startTime": opening, "endTime": "23:00"}]}),
                );
            }
            8 if is_rare => self.edit(CLASS, json!({"amiSelectorTerms": [{"id": FOREIGN}]})),
            8 => self.edit(DEPLOYMENT, using(USERS_TEMPLATE.1)),
            9 if !self.get(pool).is_null() => {
                self.tell(format!("{} is restored without its status", pool.1));
                let restored = scene::as_restored(self.get(pool));
                self.api.delete(pool);
                self.api.create(pool, restored);
            }
            _ => {
                self.repository.is_down = is_rare;
                self.tell(format!("the repository is down: {is_rare}"));
            }
        }
    }

    /// What is left of these would keep the pools from settling as they otherwise must.
    pub fn end_the_faults(&mut self) {
        trustee::bring_back(self);
        self.edit(VERIFIER, json!({"releasedPools": null}));
        self.repository.is_down = false;
        self.edit(REPOSITORY, scene::trusting(Some(&KEYS[0])));
        for pool in [CANARY, MAIN] {
            self.edit(pool, json!({"mode": "Apply", "suspend": null}));
        }
        for object in [CANARY, MAIN, VERIFIER] {
            self.api.patch(object, &json!({"metadata": {"annotations": {"nodeimage.dev/reconcile-requested-at": "now"}}}));
        }
    }
}
