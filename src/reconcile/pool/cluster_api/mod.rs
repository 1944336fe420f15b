//! Cluster API: a pool is a MachineDeployment or a KubeadmControlPlane, whose image is in a template.

mod adapter;
mod objects;
mod providers;
pub mod templates;

pub use self::adapter::ClusterApi;
