//! A model of the operator's own, which Casbin itself evaluates.

use std::sync::{Mutex, PoisonError};

use casbin::{CoreApi, DefaultModel, Enforcer, Model as _, NullAdapter};
use futures_util::FutureExt;

use super::lines::Line;
use crate::types::{Invalid, RoleName};

/// Stands for the caller, with all of their roles. No role can have this name.
const CALLER: &str = "the caller";

pub struct Model {
    enforcer: Mutex<Enforcer>,
    /// Whether one role can take away what another gives, so that they must be asked about together.
    can_deny: bool,
    /// Casbin tries every line, which takes a millisecond for a thousand.
    answers: quick_cache::sync::Cache<(Vec<RoleName>, String, String), bool>,
}

pub struct Definition(DefaultModel);

impl Definition {
    pub fn read(text: &str) -> Result<Self, Invalid> {
        let definition = Self(finished(DefaultModel::from_str(text))?);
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

    /// How many fields a line of this kind has.
    pub fn width(&self, kind: &str) -> Option<usize> {
        Some(self.text(kind)?.split(',').count())
    }

    fn text(&self, kind: &str) -> Option<&str> {
        Some(&self.0.get_model().get(kind.get(..1)?)?.get(kind)?.value)
    }

    pub fn with(self, lines: &[Line]) -> Result<Model, Invalid> {
        let effect: String = self.text("e").unwrap_or_default().split_whitespace().collect();
        // Casbin panics at any other.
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
        let mut enforcer = finished(Enforcer::new_raw(model, NullAdapter))?;
        enforcer.build_role_links().map_err(invalid)?;
        // A matcher that names something unknown fails only when it is run.
        for Line { fields, .. } in lines.iter().filter(|line| line.kind == "p").take(1) {
            let field = |at: usize| fields.get(at).map_or("", String::as_str);
            enforcer.enforce((field(0), field(1), field(2))).map_err(invalid)?;
        }
        let answers = quick_cache::sync::Cache::new(10_000);
        Ok(Model { enforcer: Mutex::new(enforcer), can_deny, answers })
    }
}

impl Model {
    pub fn permits(&self, roles: Vec<RoleName>, object: &str, action: &str) -> bool {
        let question = (roles, object.to_owned(), action.to_owned());
        self.answers.get(&question).unwrap_or_else(|| {
            let answer = self.ask(&question.0, object, action);
            self.answers.insert(question, answer);
            answer
        })
    }

    /// A matcher that fails refuses.
    fn ask(&self, roles: &[RoleName], object: &str, action: &str) -> bool {
        let enforcer = self.enforcer.lock().unwrap_or_else(PoisonError::into_inner);
        // Its functions panic at a pattern that they cannot read.
        let allows = |who: &str| {
            let ask = std::panic::AssertUnwindSafe(|| enforcer.enforce((who, object, action)));
            matches!(std::panic::catch_unwind(ask), Ok(Ok(true)))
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

/// Casbin's constructors are async for the sake of files and databases, and are given neither.
fn finished<T>(work: impl Future<Output = casbin::Result<T>>) -> Result<T, Invalid> {
    let done = tokio::task::coop::unconstrained(work).now_or_never();
    done.ok_or_else(|| Invalid::new("Casbin did not finish reading it"))?.map_err(invalid)
}

fn invalid(error: casbin::Error) -> Invalid {
    // Its scripting engine's errors come through only as debug text.
    let text = error.to_string();
    match text.split_once("NotFound(\"").and_then(|(_, rest)| rest.split(['"', ' ']).next()) {
        Some(name) => Invalid::new(format!(
            "its matcher uses {}, which is not defined",
            name.replacen('_', ".", 1)
        )),
        None => Invalid::new(text),
    }
}
