//! Changing a cache's policy, and what the observer is told of upkeep.

use std::time::Duration;

use flagstone_slab::*;

use crate::machine::*;

fn policy(change: impl FnOnce(&mut Policy)) -> Policy {
    let mut policy = Policy::default();
    change(&mut policy);
    policy
}

#[test]
fn slab_changes_only_the_tunables_that_are_named() {
    let heap = Plan::default().boot::<Slab>();
    let cache = heap.cache("tuned", 200);
    cache.set_policy(policy(|policy| policy.batchcount = Some(7))).unwrap();
    assert_eq!(cache.info().policy, Policy::arrays(120, 7, 8));
    assert!(matches!(cache.set_policy(policy(|policy| policy.limit = Some(6))), Err(Error::BadTunables(_))));
    cache.set_policy(policy(|policy| (policy.limit, policy.shared) = (Some(7), Some(0)))).unwrap();
    assert_eq!(cache.info().policy, Policy::arrays(7, 7, 0));
}

#[test]
fn slub_keeps_as_many_slabs_as_its_policy_says() {
    let heap = Plan::default().boot::<Slub>();
    let cache = heap.cache("tuned", 64);
    let slabs_kept = |cpu_partial, min_partial| {
        cache.shrink().unwrap();
        cache
            .set_policy(policy(|to| (to.cpu_partial, to.min_partial) = (Some(cpu_partial), Some(min_partial))))
            .unwrap();
        cache.give(cache.take(64 * 30));
        cache.info().slabs
    };
    // A CPU always has the slab that it allocates from, and the last that it freed to.
    assert_eq!([slabs_kept(0, 0), slabs_kept(0, 9), slabs_kept(64 * 15, 0)], [2, 11, 30]);
    assert_eq!(["cpu_partial", "cpu_partial_slabs", "min_partial"].map(|key| cache.figure(key)), [960, 30, 0]);
    cache.set_policy(policy(|policy| policy.cpu_partial = Some(1))).unwrap();
    assert_eq!(cache.info().slabs, 0);
}

#[test]
fn a_policy_with_one_bad_setting_changes_nothing() {
    let heap = Plan::default().boot::<Slub>();
    let cache = heap.cache("tuned", 64);
    let before = cache.show().to_string();
    let refusal = |change: fn(&mut Policy)| {
        let mut policy = policy(change);
        policy.min_partial = Some(1);
        cache.set_policy(policy).unwrap_err().to_string()
    };
    assert_eq!(refusal(|policy| policy.limit = Some(8)), "SLUB has no limit");
    assert!(refusal(|policy| policy.cpu_partial = Some(usize::MAX)).contains("at most"));
    assert_eq!(cache.show().to_string(), before);
}

#[test]
fn upkeep_tells_its_cache_and_where_the_objects_were() {
    let heap = Plan::default().boot::<Slab>();
    let cache = heap.cache("told", 200);
    on(2, || cache.give(cache.take(1)));
    let reap = || on(2, || heap.explain(|| heap.reap(Duration::ZERO).unwrap()));
    assert!(reap().starts_with("reap told; cpu2 array in use, so only marked idle; done; reap "));
    assert!(reap().starts_with("reap told; cpu2 array idle; returned 8 objects to slabs; done; reap "));
    let shrunk = "shrink told; emptied cpu2 array; returned 8 objects to slabs; released a slab; done";
    assert_eq!(heap.explain(|| cache.shrink().unwrap()), shrunk);
}
