//! Lets one service react to another service's change, inside the same transaction.
//!
//! A service writes only its own tables. When its change affects other services, it emits an event,
//! and each subscriber updates its own tables in the emitter's transaction. If a subscriber fails, the
//! whole change rolls back. `app/events.rs` lists every subscription.
//!
//! A subscriber runs while the transaction is open, so it must be quick and must not use the network.
//! For slow work, the subscriber enqueues a job.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock, Weak};

use async_trait::async_trait;

use crate::error::{Error, Result};
use crate::platform::store::Tx;

#[async_trait]
pub trait Subscriber<Event>: Send + Sync {
    async fn handle(&self, tx: &mut Tx, event: &Event) -> Result<()>;
}

/// Subscribers are held weakly, because each of them holds the `Context` that holds this list.
type Subscription<Event> = Weak<dyn Subscriber<Event>>;

#[derive(Default)]
pub struct Events {
    /// Maps an event's type to its [`Subscription`]s.
    subscriptions: RwLock<HashMap<TypeId, Vec<Box<dyn Any + Send + Sync>>>>,
}

impl Events {
    pub fn subscribe<Event: 'static>(&self, subscriber: Arc<dyn Subscriber<Event>>) {
        let subscription: Subscription<Event> = Arc::downgrade(&subscriber);
        let mut all = self.subscriptions.write().unwrap_or_else(PoisonError::into_inner);
        all.entry(TypeId::of::<Event>()).or_default().push(Box::new(subscription));
    }

    /// Calls the event's subscribers in the order that they subscribed.
    pub async fn emit<Event: Sync + 'static>(&self, tx: &mut Tx, event: Event) -> Result<()> {
        for subscriber in self.subscribers()? {
            subscriber.handle(tx, &event).await?;
        }
        Ok(())
    }

    /// Fails if the event has no subscriber, or has lost one. Committing the change anyway would leave
    /// another service's tables inconsistent.
    fn subscribers<Event: 'static>(&self) -> Result<Vec<Arc<dyn Subscriber<Event>>>> {
        let all = self.subscriptions.read().unwrap_or_else(PoisonError::into_inner);
        let live = all.get(&TypeId::of::<Event>()).and_then(|subscriptions| {
            subscriptions
                .iter()
                .map(|it| it.downcast_ref::<Subscription<Event>>()?.upgrade())
                .collect()
        });
        live.ok_or_else(|| {
            Error::internal(format!("{} has no subscriber", std::any::type_name::<Event>()))
        })
    }
}
