//! Evaluates an operator's custom Casbin model with the Casbin library.

use std::sync::{Mutex, PoisonError};

use casbin::{CoreApi, DefaultModel, Enforcer, Model as _, NullAdapter};
use futures_util::FutureExt;

use super::lines::Line;
use crate::types::{Invalid, RoleName};

/// A placeholder subject that temporarily inherits all of the caller's roles. The space in the name
/// keeps it from colliding with a real role.
const CALLER: &str = "the caller";

pub struct Model {
    enforcer: Mutex<Enforcer>,
    /// Whether one role can deny what another allows. If so, a caller's roles must be evaluated
    /// together instead of one by one.
    can_deny: bool,
    /// Cached decisions. Casbin scans every policy line, which takes about 1 ms per 1,000 lines.
    cache: quick_cache::sync::Cache<(Vec<RoleName>, String, String), bool>,
}

pub struct Definition(DefaultModel);

impl Definition {
    pub fn read(text: &str) -> Result<Self, Invalid> {
        let definition = Self(run_sync(DefaultModel::from_str(text))?);
        match definition.width("r") {
            Some(3)
                if definition.width("p").is_some()
                    && definition.width("g").is_none_or(|it| it == 2) =>
            {
                Ok(definition)
            }
            _ => Err(Invalid::new("it needs r = sub, obj, act, a p, and no g but g = _, _")),
        }
    }

    /// Returns the number of fields that the model defines for lines of this kind, such as `p`.
    pub fn width(&self, kind: &str) -> Option<usize> {
        Some(self.text(kind)?.split(',').count())
    }

    fn text(&self, kind: &str) -> Option<&str> {
        Some(&self.0.get_model().get(kind.get(..1)?)?.get(kind)?.value)
    }

    pub fn build(self, lines: &[Line]) -> Result<Model, Invalid> {
        let effect: String = self.text("e").unwrap_or_default().split_whitespace().collect();
        // Accept only these policy effects, because Casbin panics on effects that it does not
        // support.
        let can_deny = match &*effect {
            "some(where(p_eft==allow))" => false,
            "some(where(p_eft==allow))&&!some(where(p_eft==deny))" | "priority(p_eft)||deny" => {
                true
            }
            _ => return Err(Invalid::new("its effect must be allow, allow-and-deny, or priority")),
        };
        if can_deny && self.width("g").is_none() {
            return Err(Invalid::new("with an effect that can deny, it needs g = _, _"));
        }
        let Self(mut model) = self;
        let canonical = effect.replace("(where(", "(where (").replace("==", " == ");
        let canonical = canonical.replace("&&", " && ").replace("||", " || ");
        model.add_def("e", "e", &canonical);
        for Line { kind, fields, .. } in lines {
            model.add_policy(kind.get(..1).unwrap_or_default(), kind, fields.clone());
        }
        let mut enforcer = run_sync(Enforcer::new_raw(model, NullAdapter))?;
        enforcer.build_role_links().map_err(invalid)?;
        // Run one trial request, because Casbin detects an undefined name in a matcher only when it
        // evaluates the matcher.
        for Line { fields, .. } in lines.iter().filter(|line| line.kind == "p").take(1) {
            let field = |at: usize| fields.get(at).map_or("", String::as_str);
            enforcer.enforce((field(0), field(1), field(2))).map_err(invalid)?;
        }
        let cache = quick_cache::sync::Cache::new(10_000);
        Ok(Model { enforcer: Mutex::new(enforcer), can_deny, cache })
    }
}

impl Model {
    pub fn permits(&self, roles: Vec<RoleName>, object: &str, action: &str) -> bool {
        let request = (roles, object.to_owned(), action.to_owned());
        self.cache.get(&request).unwrap_or_else(|| {
            let answer = self.evaluate(&request.0, object, action);
            self.cache.insert(request, answer);
            answer
        })
    }

    /// Evaluates a request with Casbin. An error or panic in the matcher counts as a denial.
    fn evaluate(&self, roles: &[RoleName], object: &str, action: &str) -> bool {
        let enforcer = self.enforcer.lock().unwrap_or_else(PoisonError::into_inner);
        // Casbin's matching functions panic on a malformed pattern.
        let allows = |who: &str| {
            let evaluate = std::panic::AssertUnwindSafe(|| enforcer.enforce((who, object, action)));
            matches!(std::panic::catch_unwind(evaluate), Ok(Ok(true)))
        };
        if !self.can_deny {
            return roles.iter().any(|role| allows(role));
        }
        let links = enforcer.get_role_manager();
        roles.iter().for_each(|role| links.write().add_link(CALLER, role, None));
        let answer = allows(CALLER);
        roles.iter().for_each(|role| drop(links.write().delete_link(CALLER, role, None)));
        answer
    }
}

/// Runs a Casbin constructor synchronously. The constructors are async only to load from files or
/// databases, which Purser never asks of them, so they complete on the first poll.
fn run_sync<T>(work: impl Future<Output = casbin::Result<T>>) -> Result<T, Invalid> {
    let done = tokio::task::coop::unconstrained(work).now_or_never();
    done.ok_or_else(|| Invalid::new("Casbin did not finish reading it"))?.map_err(invalid)
}

fn invalid(error: casbin::Error) -> Invalid {
    // Casbin exposes its scripting engine's errors only as debug text, so parse the undefined name
    // out of that text.
    let text = error.to_string();
    match text.split_once("NotFound(\"").and_then(|(_, rest)| rest.split(['"', ' ']).next()) {
        Some(name) => Invalid::new(format!(
            "its matcher uses {}, which is not defined",
            name.replacen('_', ".", 1)
        )),
        None => Invalid::new(text),
    }
}
