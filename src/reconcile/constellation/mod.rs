//! Constellation as a consumer of images in the operator: the objects that are watched for it, the
//! rollout, and what a NodeImage says of the image that the cluster runs.

pub mod deployed;
pub mod objects;
pub mod rollout;
pub mod running;
pub mod watches;
