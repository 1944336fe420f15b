//! Every decision of the operator. Nothing here has a client, a clock, a lock, a task or a source
//! of randomness.
//!
//! Data goes one way. A watch event, or the outcome of an effect, changes the [`Reconciler`]'s
//! state, which says what objects are affected. Reconciling one of them gives the
//! [`effects::Effects`] that `controller` then carries out.

pub mod api_error;
pub mod checks;
pub mod conditions;
pub mod constellation;
mod deadline;
pub mod decode;
pub mod effects;
pub mod election;
pub mod event;
pub mod facts;
pub mod health;
pub mod image;
pub mod live_reads;
pub mod object;
pub mod output;
pub mod pool;
mod reconciler;
pub mod repeats;
mod repository;
mod rival;
pub mod schedule;
pub mod selector;
mod shared_results;
pub mod state;
#[cfg(test)]
mod tests;
pub mod time;
pub mod timing;
pub mod verifier;
pub mod watch;
pub mod watches;
mod windows;

pub use self::reconciler::Reconciler;
