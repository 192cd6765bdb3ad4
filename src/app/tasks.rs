//! Authorizes background work. Each kind of work runs as a [`Task`] that has only the abilities it needs.

use super::App;
use crate::error::Result;
use crate::policy::{Ability, Actor, Permit, Sealable, Sealed, Server, Task, authorize};

/// The key for constructing `Actor::System`. Only `app` has it.
pub struct TaskKey(());

impl Sealable for Task {
    type Key = TaskKey;
}

pub(super) fn actor(task: Task) -> Actor {
    Actor::System(Sealed::new(task, TaskKey(())))
}

impl App {
    pub(super) fn permit<A: Ability<Facts = Server>>(&self, task: Task) -> Result<Permit<A>> {
        Ok(authorize(&actor(task), Server, self.context.now())?)
    }
}
