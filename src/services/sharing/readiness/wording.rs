//! Describes a [`Readiness`] to its owner.

use super::{Delivery, Readiness, Recipient};
use crate::services::sharing::{EscalationState, Trigger};
use crate::types::{Playback, counted, exact_span};

impl Readiness {
    /// Names the contacts who are emailed, such as "Ben and Cleo". `None` if there are none.
    pub fn names(&self) -> Option<String> {
        let names: Vec<_> = self.emailed().map(|it| it.key.profile.name()).collect();
        match names.split_last()? {
            (only, []) => Some((*only).to_owned()),
            (last, others) => Some(format!("{} and {last}", others.join(", "))),
        }
    }

    pub fn summary(&self) -> String {
        self.describe_plan(self.names())
    }

    pub fn problems(&self) -> Vec<String> {
        self.named_problems(self.has_recording)
    }

    /// The problems that would affect a timer without a recording.
    pub fn delivery_problems(&self) -> Vec<String> {
        self.named_problems(false)
    }

    fn named_problems(&self, is_playback_relevant: bool) -> Vec<String> {
        without_repeats(
            self.recipients
                .iter()
                .flat_map(|it| it.problems(it.key.profile.name(), is_playback_relevant)),
        )
    }

    pub(super) fn anonymous_summary(&self) -> String {
        let count = self.emailed().count();
        self.describe_plan((count > 0).then(|| counted(count, "contact")))
    }

    /// Leaves out unlisted keys, because a device knows for itself which keys it has verified.
    pub(super) fn anonymous_problems(&self) -> Vec<String> {
        let problems = |it: &Recipient| it.problems("A contact", it.playback != Playback::Unlisted);
        without_repeats(self.recipients.iter().flat_map(problems))
    }

    fn describe_plan(&self, who: Option<String>) -> String {
        match self.plan.zip(who) {
            None if self.recipients.is_empty() || self.plan.is_none() => "Alerts nobody.".into(),
            None => "Emails nobody.".into(),
            Some(_) if self.state == Some(EscalationState::Cancelled) => {
                "Alerts nobody: the timer was stopped.".into()
            }
            Some((_, who)) if self.state == Some(EscalationState::Fired) => {
                format!("An alert has gone out to {who}.")
            }

            Some((plan, who)) if plan.trigger == Trigger::OnStart => {
                format!("Alerts {who} immediately.")
            }
            Some((plan, who)) => format!(
                "Alerts {who} unless you check in every {}, with {} extra.",
                exact_span(plan.interval()),
                exact_span(plan.grace())
            ),
        }
    }
}

impl Recipient {
    /// Returns a sentence about `who` for each thing that would go wrong.
    pub fn problems(&self, who: &str, is_playback_relevant: bool) -> Vec<String> {
        let delivery = match self.delivery {
            Delivery::Email => None,
            Delivery::NoAddress => {
                Some(format!("{who} has given no email address, so gets no alert email."))
            }
            Delivery::NoMail => Some("This server cannot send email.".into()),
            Delivery::Silenced => Some(
                "The device started too many alerts in one hour, so this one emails nobody.".into(),
            ),
        };
        let playback = match self.playback {
            Playback::AccountInactive => {
                Some("cannot sign in, because their account is not active")
            }
            Playback::Ready => None,
            _ if !is_playback_relevant => None,
            Playback::Unlisted => {
                Some("can play only recordings from a device that has verified their key")
            }
            Playback::KeyChanged => {
                Some("has a new key, and may be unable to play what is encrypted for the old one")
            }
            Playback::NoKey => {
                Some("cannot play this recording, because it was not encrypted for them")
            }
            Playback::MetadataOnly => {
                Some("can see the state and location, but cannot play the recording")
            }
        };
        delivery.into_iter().chain(playback.map(|problem| format!("{who} {problem}."))).collect()
    }
}

fn without_repeats(sentences: impl Iterator<Item = String>) -> Vec<String> {
    sentences.fold(Vec::new(), |mut kept, sentence| {
        if !kept.contains(&sentence) {
            kept.push(sentence);
        }
        kept
    })
}
