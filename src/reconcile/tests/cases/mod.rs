//! Single behaviours of the reconciler. Each test sets objects by hand, and reconciles them in an
//! order of its own.

mod affected;
mod checks;
mod deadline;
mod fights;
mod image;
mod informing;
mod later_release;
mod outputs;
mod parents;
mod ranges;
mod replicas;
mod repository;
mod restore;
mod revocations;
mod rollout;
mod script;
mod watches;
mod windows;
mod writes;
