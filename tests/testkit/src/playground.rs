//! The cluster of `make cluster`, `make demo` and the tutorial: a real API server, the operator, the
//! example repository, and a stand-in for Constellation.

use serde_json::{Value, json};

use crate::cluster::ControlPlane;
use crate::constellation::cloud::Cloud;
use crate::constellation::{Setup, StandIn};
use crate::operator::Operator;
use crate::repository::v2;
use crate::{Run, Scratch, Server, command, nodeimage, project, text, tool};

const VARIANT: &str = "aws-sev-snp";
const CONFIG: &str = "\
image: v2.24.0
provider:
  aws:
    region: eu-west-1
attestation:
  awsSEVSNP:
    microcodeVersion: latest
";

pub struct Playground {
    _operator: Operator,
    pub constellation: StandIn,
    /// It serves the folder `repository` of the workspace.
    pub server: Server,
    /// It holds a copy of the example repository, its public key, and a Constellation config.
    pub workspace: Scratch,
    pub plane: ControlPlane,
}

impl Playground {
    pub fn start() -> Self {
        let plane = ControlPlane::default();
        let constellation = install_constellation(&plane);
        plane
            .kubectl("apply -f -")
            .input(nodeimage(["crds"]).ok())
            .ok();
        plane
            .kubectl("wait --for=condition=Established crd --all")
            .ok();
        plane.kubectl("create namespace nodeimage-system").ok();

        let workspace = Scratch::default();
        workspace.write("constellation-conf.yaml", CONFIG);
        Run::new("cp")
            .words("-R examples/repository examples/release.pub")
            .args([workspace.path("")])
            .within(project(""))
            .ok();
        Self {
            _operator: Operator::start(&plane.kubeconfig(), "--rollout"),
            constellation,
            server: Server::of(&workspace.path("repository")),
            workspace,
            plane,
        }
    }

    /// The lines that point a shell at this cluster, and move it into the workspace.
    pub fn shell_setup(&self) -> String {
        shell_setup(&self.plane, &self.server, &self.workspace)
    }
}

/// The same for any cluster, with `server` as its repository.
pub fn shell_setup(plane: &ControlPlane, server: &Server, workspace: &Scratch) -> String {
    let programs = [tool("kubectl").program().into(), command::binary()];
    let [kubectl, nodeimage] = programs.map(|program| text(program.parent().unwrap()));
    format!(
        "export KUBECONFIG='{}'\nexport PATH='{nodeimage}:{kubectl}':\"$PATH\"\nexport REPOSITORY_URL='{}'\ncd '{}'\n",
        plane.kubeconfig(),
        server.url,
        workspace.path("")
    )
}

/// A field of an example image's first entry for the variant.
fn example(image: &str, file: &str, field: &str) -> Value {
    let path = project("examples/repository").join(v2(image, file));
    let document: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    document["list"]
        .as_array()
        .unwrap()
        .iter()
        .find(|entry| entry["attestationVariant"] == VARIANT)
        .unwrap()[field]
        .clone()
}

/// Three nodes at v2.24.0, in a cloud that has every example image.
fn install_constellation(plane: &ControlPlane) -> StandIn {
    let reference = |image| {
        example(image, "info.json", "reference")
            .as_str()
            .unwrap()
            .to_owned()
    };
    let registers = |image| example(image, "measurements.json", "measurements");
    let cloud = Cloud::default();
    for image in ["v2.23.1", "v2.24.0", "v2.24.1"] {
        cloud.upload(VARIANT, &reference(image), &registers(image));
    }
    let setup = Setup {
        csp: "aws".into(),
        variant: VARIANT.into(),
        version: "v2.24.0".into(),
        reference: reference("v2.24.0"),
        attestation_config: json!({"measurements": registers("v2.24.0"), "microcodeVersion": 209}),
    };
    StandIn::install(plane, cloud, &setup)
}
