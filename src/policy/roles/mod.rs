//! The gate's role-based access control, loaded from a Casbin policy file.
//!
//! A `p` line gives a role a permission: `p, role, object, action`. A `g` line makes a role inherit
//! another role, or assigns a role to a DID: `g, role or DID, role`. The *model* is the Casbin
//! definition of how these lines are evaluated.
//!
//! With the default model, the lines are compiled into bit sets, so the cost of a decision does not
//! depend on the number of lines. A property test checks that the results match Casbin's. A custom
//! model is evaluated by Casbin itself.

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
    /// All roles, in order of first appearance in the policy file.
    roles: Vec<GateRole>,
    index_by_name: HashMap<String, usize>,
    by_did: HashMap<Did, Vec<RoleName>>,
    /// Maps an object and an action to the roles that a `p` line permits directly, not by
    /// inheritance.
    allowed: HashMap<String, HashMap<String, FixedBitSet>>,
    model: Option<Model>,
    scopes: BTreeMap<String, Vec<RoleName>>,
}

pub struct GateRole {
    pub name: RoleName,
    pub inherits: Vec<RoleName>,
    /// The fields of this role's own `p` lines, without the role name.
    pub permissions: Vec<Vec<String>>,
    /// Whether this role, or a role that it inherits, applies only to callers with a second factor.
    pub needs_factor: bool,
    index: usize,
    /// The indices of this role and of every role that it inherits, directly or indirectly.
    included_roles: FixedBitSet,
}

/// An error in either the policy file or the model file.
#[derive(Debug)]
pub enum Fault {
    Policy(Mistake),
    Model(Invalid),
}

impl GateRole {
    pub fn includes(&self, other: &Self) -> bool {
        self.included_roles.contains(other.index)
    }
}

impl RolePolicy {
    pub fn read(text: &str, model: Option<Definition>) -> Result<Self, Fault> {
        let mut lines = lines::read(text).map_err(Fault::Policy)?;
        let mut policy = Self::default();
        policy.compile(&mut lines, model.as_ref()).map_err(Fault::Policy)?;
        policy.model = model.map(|it| it.build(&lines)).transpose().map_err(Fault::Model)?;
        Ok(policy)
    }

    /// Sets the default role, and defines that role if the policy file does not mention it.
    pub fn set_default(&mut self, name: RoleName) {
        self.define(&name);
        self.default_role = Some(name);
    }

    pub fn require_factor(&mut self, name: &RoleName) -> Result<(), Invalid> {
        let index = self.find(name)?.index;
        self.roles
            .iter_mut()
            .for_each(|role| role.needs_factor |= role.included_roles.contains(index));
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
        self.roles.get(*self.index_by_name.get(name)?)
    }

    pub fn find(&self, name: &str) -> Result<&GateRole, Invalid> {
        self.get(name).ok_or_else(|| {
            let hint = match likely_meant(name, self.roles.iter().map(|it| &*it.name)) {
                Some(suggestion) => format!("; did you mean {suggestion}?"),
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

    /// Returns the roles that the policy file's `g` lines assign to `did`.
    pub fn given_to(&self, did: &Did) -> &[RoleName] {
        self.by_did.get(did).map_or(&[], |roles| roles)
    }

    pub fn dids(&self) -> BTreeMap<&Did, &Vec<RoleName>> {
        self.by_did.iter().collect()
    }

    /// Whether any of the `assigned` roles, or the default role, requires a second factor.
    pub fn need_a_factor<'a>(&'a self, assigned: impl Iterator<Item = &'a RoleName>) -> bool {
        assigned
            .chain(&self.default_role)
            .filter_map(|name| self.get(name))
            .any(|it| it.needs_factor)
    }

    /// Whether any of the `held` roles grants `scope`. Returns `None` if the scope is not declared.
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
            .any(|allowed| held.iter().any(|role| !role.included_roles.is_disjoint(allowed)))
    }

    /// Returns a warning if a rule that requires this permission is probably a mistake: the object
    /// looks like a typo, or no role has the permission.
    pub fn lint(&self, object: &str, action: &str) -> Option<String> {
        let is_unknown = self.model.is_none() && !self.allowed.contains_key(object);
        let objects = self.allowed.keys().map(|it| &**it).filter(|it| is_unknown && *it != ANY);
        match likely_meant(object, objects) {
            Some(suggestion) => {
                Some(format!("it asks for {object}, and the policy has {suggestion}"))
            }
            None if self.roles.iter().any(|role| self.permit(&[role], object, action)) => None,
            None => Some(format!("no role may {action} {object}")),
        }
    }

    fn compile(&mut self, lines: &mut [Line], model: Option<&Definition>) -> Result<(), Mistake> {
        for line in lines.iter_mut() {
            check_shape(line, model)?;
            self.add_subject(line, model.is_none())?;
        }
        // Process inheritance in a second pass, because a `g` line may refer to a role that is
        // defined later in the file.
        lines.iter_mut().filter(|line| line.kind == "g").try_for_each(|line| self.add_link(line))
    }

    /// Defines the role in a line's first field and records the line's permission, if any. Also
    /// normalizes the role name in `line`, so that a custom model compares normalized names.
    fn add_subject(&mut self, line: &mut Line, is_default_model: bool) -> Result<(), Mistake> {
        let Some((subject, rest)) = line.fields.split_first() else { return Ok(()) };
        if line.kind == "g" && subject.starts_with("did:") || !["p", "g"].contains(&&*line.kind) {
            return Ok(());
        }
        let name: RoleName = subject.parse().map_err(|why| line.mistake(why))?;
        let index = self.define(&name);
        if index >= MAX_ROLES {
            return Err(line.mistake("a policy can have at most 2,000 roles"));
        }
        if let Some(role) = self.roles.get_mut(index).filter(|_| line.kind == "p") {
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
            roles.extend([index]);
        }
        line.fields.splice(..1, [name.to_string()]);
        Ok(())
    }

    fn add_link(&mut self, line: &mut Line) -> Result<(), Mistake> {
        let [child, parent] = &line.fields[..] else { return Ok(()) };
        let parent: RoleName = parent.parse().map_err(|why| line.mistake(why))?;
        let inherited = self.find(&parent).map_err(|why| line.mistake(why))?.included_roles.clone();
        match self.get(child).map(|role| role.index) {
            None => {
                let did = child.parse().map_err(|why| line.mistake(why))?;
                self.by_did.entry(did).or_default().push(parent.clone());
            }
            Some(index) if inherited.contains(index) => {
                return Err(line.mistake(format!("{child} would inherit from itself")));
            }
            Some(index) => {
                for role in self.roles.iter_mut().filter(|role| role.included_roles.contains(index))
                {
                    role.included_roles.union_with(&inherited);
                    role.inherits.extend((role.index == index).then(|| parent.clone()));
                }
            }
        }
        line.fields.splice(1.., [parent.to_string()]);
        Ok(())
    }

    fn define(&mut self, name: &RoleName) -> usize {
        *self.index_by_name.entry(name.to_string()).or_insert_with(|| {
            let index = self.roles.len();
            self.roles.push(GateRole {
                name: name.clone(),
                inherits: Vec::new(),
                permissions: Vec::new(),
                needs_factor: false,
                index,
                included_roles: FixedBitSet::from_iter([index]),
            });
            index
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
    // Reject curly quotes and invisible characters, which editors insert and which would produce a
    // name that no request matches.
    let is_forbidden = |c: char| {
        c.is_control()
            || matches!(c, '\u{2018}'..='\u{201f}' | '\u{200b}'..='\u{200f}' | '\u{feff}')
    };
    match line.fields.iter().any(|field| field.contains(is_forbidden)) {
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
