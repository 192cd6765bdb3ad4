//! The time of one role decision under a policy of 1,000 lines, beside Casbin's own.

use std::hint::black_box;
use std::time::Instant;

use casbin::{CoreApi, DefaultModel, Enforcer, StringAdapter};

const MODEL: &str = include_str!("../../deploy/gate/model.conf");
const AIM_NANOSECONDS: f64 = 2000.0;

/// The median of nine rounds.
#[expect(clippy::disallowed_methods, reason = "this measures real time")]
fn nanoseconds_each(questions: &[[String; 3]], decide: impl Fn(&str, &str, &str) -> bool) -> f64 {
    let mut rounds = [0.0; 9].map(|_| {
        let began = Instant::now();
        for [role, object, action] in black_box(questions) {
            black_box(decide(role, object, action));
        }
        began.elapsed().as_nanos() as f64 / questions.len() as f64
    });
    rounds.sort_by(f64::total_cmp);
    let [_, _, _, _, median, ..] = rounds;
    median
}

#[tokio::main]
async fn main() -> purser::testing::Result {
    // A hundred roles in chains of five.
    let links = (0..100).filter(|n| n % 5 != 0).map(|n| format!("g, role{n}, role{}", n - 1));
    let permissions =
        (0..920).map(|n| format!("p, role{}, object{}, action{}", n % 100, n % 230, n % 4));
    let policy = links.chain(permissions).collect::<Vec<_>>().join("\n");
    let question = |n: usize| {
        [
            format!("role{}", n * 7 % 100),
            format!("object{}", n * 3 % 240),
            format!("action{}", n / 3 % 4),
        ]
    };
    let questions: Vec<_> = (0..100_000).map(question).collect();

    let own = purser::testing::role_decider(&policy)?;
    let enforcer =
        Enforcer::new(DefaultModel::from_str(MODEL).await?, StringAdapter::new(&policy)).await?;
    let peer = |role: &str, object: &str, action: &str| {
        enforcer.enforce((role, object, action)).unwrap_or(false)
    };
    let sample = questions.get(..300).unwrap_or_default();
    if sample
        .iter()
        .any(|[role, object, action]| own(role, object, action) != peer(role, object, action))
    {
        return Err("the two disagree".into());
    }
    let (own, peer) = (nanoseconds_each(&questions, own), nanoseconds_each(sample, peer));
    println!(
        "A role decision: {own:.0} ns (aim {AIM_NANOSECONDS}); Casbin {peer:.0} ns, or {:.0} times that",
        peer / own
    );
    (own < AIM_NANOSECONDS).then_some(()).ok_or("over the aim".into())
}
