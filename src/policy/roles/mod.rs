//! The gate's roles, from a Casbin policy.
//!
//! Under the default model the lines are compiled into sets of bits, so a decision costs the same
//! however many there are. A test holds that against Casbin itself.

mod lines;
mod model;

use std::collections::BTreeMap;
use std::fmt;

use fixedbitset::FixedBitSet;
use foldhash::HashMap;

use self::lines::Line;
pub use self::lines::Mistake;
pub use self::model::Definition;
use self::model::Model;
use crate::types::{Did, Invalid, RoleName, likely_meant};

const MAX_ROLES: usize = 2000;
const ANY: &str = "*";

#[derive(Default)]
pub struct RolePolicy {
    pub default_role: Option<RoleName>,
    /// In the order in which the file first names them.
    roles: Vec<GateRole>,
    places: HashMap<String, usize>,
    by_did: HashMap<Did, Vec<RoleName>>,
    /// By object and then by action, the roles that have such a line of their own.
    allowed: HashMap<String, HashMap<String, FixedBitSet>>,
    model: Option<Model>,
    scopes: BTreeMap<String, Vec<RoleName>>,
}

pub struct GateRole {
    pub name: RoleName,
    pub inherits: Vec<RoleName>,
    /// Its own `p` lines, without the role.
    pub permissions: Vec<Vec<String>>,
    /// Whether it, or one that it inherits, counts only with a second factor.
    pub needs_factor: bool,
    place: usize,
    /// Itself, and all that it inherits however indirectly.
    lineage: FixedBitSet,
}

/// Which of the two files is wrong.
#[derive(Debug)]
pub enum Fault {
    Policy(Mistake),
    Model(Invalid),
}

impl GateRole {
    pub fn includes(&self, other: &Self) -> bool {
        self.lineage.contains(other.place)
    }
}

impl RolePolicy {
    pub fn read(text: &str, model: Option<Definition>) -> Result<Self, Fault> {
        let mut lines = lines::read(text).map_err(Fault::Policy)?;
        let mut policy = Self::default();
        policy.compile(&mut lines, model.as_ref()).map_err(Fault::Policy)?;
        policy.model = model.map(|it| it.with(&lines)).transpose().map_err(Fault::Model)?;
        Ok(policy)
    }

    /// It need not have a line of its own.
    pub fn set_default(&mut self, name: RoleName) {
        self.define(&name);
        self.default_role = Some(name);
    }

    pub fn require_factor(&mut self, name: &RoleName) -> Result<(), Invalid> {
        let place = self.find(name)?.place;
        self.roles.iter_mut().for_each(|role| role.needs_factor |= role.lineage.contains(place));
        Ok(())
    }

    pub fn declare_scope(&mut self, scope: String, roles: Vec<RoleName>) -> Result<(), Invalid> {
        roles.iter().try_for_each(|name| self.find(name).map(drop))?;
        self.scopes.insert(scope, roles);
        Ok(())
    }

    pub fn all(&self) -> &[GateRole] {
        &self.roles
    }

    pub fn get(&self, name: &str) -> Option<&GateRole> {
        self.roles.get(*self.places.get(name)?)
    }

    pub fn find(&self, name: &str) -> Result<&GateRole, Invalid> {
        self.get(name).ok_or_else(|| {
            let hint = match likely_meant(name, self.roles.iter().map(|it| &*it.name)) {
                Some(meant) => format!("; did you mean {meant}?"),
                None if self.roles.iter().all(|it| it.permissions.is_empty()) => {
                    "; are these the settings that have gate.policy_file?".into()
                }
                None => String::new(),
            };
            Invalid::new(format!("the gate's policy has no role {name}{hint}"))
        })
    }

    pub fn scopes(&self) -> impl Iterator<Item = (&str, &[RoleName])> {
        self.scopes.iter().map(|(scope, roles)| (&**scope, &**roles))
    }

    /// The roles that the file itself gives to a DID.
    pub fn given_to(&self, did: &Did) -> &[RoleName] {
        self.by_did.get(did).map_or(&[], |roles| roles)
    }

    pub fn dids(&self) -> BTreeMap<&Did, &Vec<RoleName>> {
        self.by_did.iter().collect()
    }

    /// Whether an account that was assigned these must have a second factor.
    pub fn need_a_factor<'a>(&'a self, assigned: impl Iterator<Item = &'a RoleName>) -> bool {
        assigned
            .chain(&self.default_role)
            .filter_map(|name| self.get(name))
            .any(|it| it.needs_factor)
    }

    /// `None` for a scope that was not declared.
    pub fn gives_scope(&self, held: &[&GateRole], scope: &str) -> Option<bool> {
        let mut giving = self.scopes.get(scope)?.iter().filter_map(|name| self.get(name));
        Some(giving.any(|wanted| held.iter().any(|role| role.includes(wanted))))
    }

    pub fn permit(&self, held: &[&GateRole], object: &str, action: &str) -> bool {
        if let Some(model) = &self.model {
            return model.permits(held.iter().map(|it| it.name.clone()).collect(), object, action);
        }
        ([object, ANY].into_iter().filter_map(|object| self.allowed.get(object)))
            .flat_map(|actions| [action, ANY].into_iter().filter_map(|action| actions.get(action)))
            .any(|allowed| held.iter().any(|role| !role.lineage.is_disjoint(allowed)))
    }

    /// Why a rule that asks for this is probably a slip.
    pub fn lint(&self, object: &str, action: &str) -> Option<String> {
        let is_unknown = self.model.is_none() && !self.allowed.contains_key(object);
        let objects = self.allowed.keys().map(|it| &**it).filter(|it| is_unknown && *it != ANY);
        match likely_meant(object, objects) {
            Some(meant) => Some(format!("it asks for {object}, and the policy has {meant}")),
            None if self.roles.iter().any(|role| self.permit(&[role], object, action)) => None,
            None => Some(format!("no role may {action} {object}")),
        }
    }

    fn compile(&mut self, lines: &mut [Line], model: Option<&Definition>) -> Result<(), Mistake> {
        for line in lines.iter_mut() {
            check_shape(line, model)?;
            self.take_subject(line, model.is_none())?;
        }
        // Only now, since a role may be inherited before its own lines.
        lines.iter_mut().filter(|line| line.kind == "g").try_for_each(|line| self.take_link(line))
    }

    /// It also writes the role's name as it is kept, for a model to compare with.
    fn take_subject(&mut self, line: &mut Line, is_default_model: bool) -> Result<(), Mistake> {
        let Some((subject, rest)) = line.fields.split_first() else { return Ok(()) };
        if line.kind == "g" && subject.starts_with("did:") || !["p", "g"].contains(&&*line.kind) {
            return Ok(());
        }
        let name: RoleName = subject.parse().map_err(|why| line.mistake(why))?;
        let place = self.define(&name);
        if place >= MAX_ROLES {
            return Err(line.mistake("a policy can have at most 2,000 roles"));
        }
        if let Some(role) = self.roles.get_mut(place).filter(|_| line.kind == "p") {
            role.permissions.push(rest.to_vec());
        }
        if let [object, action] = rest
            && is_default_model
        {
            if rest.iter().any(|field| field != ANY && field.contains(['*', '|'])) {
                return Err(line.mistake(
                    "* is a wildcard only on its own, and | is none; for patterns, set gate.model_file",
                ));
            }
            let roles =
                self.allowed.entry(object.clone()).or_default().entry(action.clone()).or_default();
            roles.extend([place]);
        }
        line.fields.splice(..1, [name.to_string()]);
        Ok(())
    }

    fn take_link(&mut self, line: &mut Line) -> Result<(), Mistake> {
        let [heir, parent] = &line.fields[..] else { return Ok(()) };
        let parent: RoleName = parent.parse().map_err(|why| line.mistake(why))?;
        let inherited = self.find(&parent).map_err(|why| line.mistake(why))?.lineage.clone();
        match self.get(heir).map(|role| role.place) {
            None => {
                let did = heir.parse().map_err(|why| line.mistake(why))?;
                self.by_did.entry(did).or_default().push(parent.clone());
            }
            Some(place) if inherited.contains(place) => {
                return Err(line.mistake(format!("{heir} would inherit from itself")));
            }
            Some(place) => {
                for role in self.roles.iter_mut().filter(|role| role.lineage.contains(place)) {
                    role.lineage.union_with(&inherited);
                    role.inherits.extend((role.place == place).then(|| parent.clone()));
                }
            }
        }
        line.fields.splice(1.., [parent.to_string()]);
        Ok(())
    }

    fn define(&mut self, name: &RoleName) -> usize {
        *self.places.entry(name.to_string()).or_insert_with(|| {
            let place = self.roles.len();
            self.roles.push(GateRole {
                name: name.clone(),
                inherits: Vec::new(),
                permissions: Vec::new(),
                needs_factor: false,
                place,
                lineage: FixedBitSet::from_iter([place]),
            });
            place
        })
    }
}

fn check_shape(line: &Line, model: Option<&Definition>) -> Result<(), Mistake> {
    let (width, shape) = match (model, &*line.kind) {
        (Some(model), kind) => {
            (model.width(kind).filter(|_| kind.starts_with(['p', 'g'])), "as the model defines it")
        }
        (None, "p") => (Some(3), "p, role, object, action"),
        (None, "g") => (Some(2), "g, role, inherited role"),
        (None, _) => (None, ""),
    };
    let Some(width) = width else {
        return Err(line.mistake("a line starts with p or g, and a comma"));
    };
    if line.fields.len() != width || line.fields.iter().any(String::is_empty) {
        return Err(
            line.mistake(format!("it needs {width} values after the {}: {shape}", line.kind))
        );
    }
    // An editor's curly quotes, or a mark that cannot be seen, would make a name that nothing asks for.
    let is_stray = |c: char| {
        c.is_control()
            || matches!(c, '\u{2018}'..='\u{201f}' | '\u{200b}'..='\u{200f}' | '\u{feff}')
    };
    match line.fields.iter().any(|field| field.contains(is_stray)) {
        true => Err(line.mistake("it has a curly quote, or a character that cannot be seen")),
        false => Ok(()),
    }
}

impl fmt::Debug for RolePolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.roles.iter().map(|role| &role.name)).finish()
    }
}

#[cfg(test)]
mod tests;
