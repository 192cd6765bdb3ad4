//! Compares the gate policy with a naive reference evaluator, on random rule trees.

use proptest::collection::{btree_set, vec};
use proptest::prelude::*;

use super::AuthRules::{self, *};
use super::{
    Ability, Actor, AuthMethod, GateFacts, Guest, HandleStatus, NOW, Rule, Sealed, can, gate_facts,
    guest,
};

const DID: &str = "did:web:[ab]\\.test";
const SUFFIX: &str = "\\.?([aAb]{1,2}\\.)?(test|est)|\\.|";
const SCOPE: &str = "repo:[ab*]";

#[derive(Debug)]
struct Caller {
    did: String,
    scopes: std::collections::BTreeSet<String>,
}

fn trees() -> impl Strategy<Value = AuthRules> {
    let leaf = prop_oneof![
        DID.prop_map(DidEquals),
        vec(DID, 0..3).prop_map(DidEqualsAny),
        SUFFIX.prop_map(HandleEndsWith),
        vec(SUFFIX, 0..3).prop_map(HandleEndsWithAny),
        SCOPE.prop_map(ScopeEquals),
        vec(SCOPE, 0..3).prop_map(ScopeEqualsAny),
        vec(SCOPE, 0..3).prop_map(ScopeEqualsAll),
        (78..83_u8).prop_map(TrustAtLeast),
        Just(SignedIn),
    ];
    leaf.prop_recursive(4, 24, 4, |inner| {
        prop_oneof![vec(inner.clone(), 0..4).prop_map(All), vec(inner, 0..4).prop_map(Any)]
    })
}

fn naive(rule: &AuthRules, caller: &Caller, ends_with: &dyn Fn(&str) -> bool) -> bool {
    let count =
        |rules: &[AuthRules]| rules.iter().filter(|it| naive(it, caller, ends_with)).count();
    let held = |scopes: &[String]| scopes.iter().filter(|it| caller.scopes.contains(*it)).count();
    match rule {
        All(rules) => !rules.is_empty() && count(rules) == rules.len(),
        Any(rules) => count(rules) > 0,
        DidEquals(did) => *did == caller.did,
        DidEqualsAny(dids) => dids.contains(&caller.did),
        HandleEndsWith(suffix) => ends_with(suffix),
        HandleEndsWithAny(suffixes) => suffixes.iter().any(|it| ends_with(it)),
        ScopeEquals(scope) => caller.scopes.contains(scope),
        ScopeEqualsAny(scopes) => held(scopes) > 0,
        ScopeEqualsAll(scopes) => !scopes.is_empty() && held(scopes) == scopes.len(),
        TrustAtLeast(score) => *score <= 80,
        SignedIn => true,
        Crew | Team(_) | Role(_) | Permits(..) => unreachable!(),
    }
}

fn by_labels(handle: &str, suffix: &str) -> bool {
    let (own, lower): (Vec<_>, _) = (handle.split('.').collect(), suffix.to_lowercase());
    let wanted: Vec<_> = lower.trim_start_matches('.').split('.').collect();
    own.ends_with(&wanted) && (own.len() > wanted.len() || !suffix.starts_with('.'))
}

proptest! {
    #![proptest_config(proptest::test_runner::Config { cases: 3000, ..crate::types::seeded() })]

    #[test]
    fn a_tree_is_decided_as_the_naive_evaluator_would(
        rules in trees(), did in DID, scopes in btree_set(SCOPE, 0..3), handle in "([ab]{1,2}\\.){1,2}test",
    ) {
        let own = Guest { did: did.parse().ok(), scopes: Some(scopes.clone()), ..guest(AuthMethod::Issuer) };
        let (actor, caller) = (Actor::Guest(Sealed::for_test(own)), Caller { did, scopes });
        let decide = |handle| can::PassGate::decide(&actor, &GateFacts { handle, ..gate_facts(Some(rules.clone())) }, NOW);
        let verified = decide(Some(HandleStatus::Verified(handle.parse().unwrap())));
        prop_assert_eq!(verified.allowed(), naive(&rules, &caller, &|suffix| by_labels(&handle, suffix)));

        let (at_worst, at_best) = (naive(&rules, &caller, &|_| false), naive(&rules, &caller, &|_| true));
        prop_assert_eq!(decide(Some(HandleStatus::Claimed(handle.parse().unwrap()))).allowed(), at_worst);
        // An unknown handle gives `ResolutionFailed` exactly when the handle could affect the
        // decision.
        let expected = if at_worst { Rule::RulesMet } else if at_best { Rule::ResolutionFailed } else { Rule::RulesUnmet };
        prop_assert_eq!((decide(None).rule, decide(Some(HandleStatus::Unknown)).rule), (expected, expected));
        prop_assert_eq!(can::PassGate::decide(&Actor::Anonymous, &gate_facts(Some(rules)), NOW).rule, Rule::NotSignedIn);
    }
}
