//! The checker finds what it is there to find, in made-up histories and in those of gateways that really fail.

use std::time::{Duration, Instant};

use super::kit::*;

/// Two nodes, and for each kind of cut a subject with messages on every channel before and after it.
fn sound_history() -> History {
    let (start, mut history) = (Instant::now(), History { nodes: 2, ..History::default() });
    let at = |second| start + Duration::from_secs(second);
    for (subject, cut) in Cut::ALL.into_iter().enumerate() {
        history.changes.push(Change { node: 0, subject, cut, outcome: Outcome::Acknowledged, answered: at(2) });
        for (node, channel) in [0, 1].into_iter().flat_map(|node| Channel::ALL.map(|channel| (node, channel))) {
            history.held.insert((node, subject, cut));
            history.messages.push(Message { node, subject, channel, sent: at(1), crossed: true });
            history.messages.push(Message { node, subject, channel, sent: at(3), crossed: false });
        }
    }
    history
}

#[test]
fn any_one_late_message_that_crosses_is_found_where_its_change_binds() {
    let sound = sound_history();
    sound.assert_promise_kept();
    for (index, message) in sound.messages.iter().enumerate().filter(|(_, message)| !message.crossed) {
        for (outcome, binds) in
            [(Outcome::Acknowledged, true), (Outcome::NotDurable, message.node == 0), (Outcome::Unknown, false)]
        {
            let mut history = sound.clone();
            (history.messages[index].crossed, history.changes[message.subject].outcome) = (true, outcome);
            let breach = Breach::Crossed { message: history.messages[index], after: history.changes[message.subject] };
            assert_eq!(history.breaches(), Vec::from_iter(binds.then_some(breach)));
        }
    }
}

#[test]
fn any_one_change_that_a_node_lacks_is_found_unless_its_outcome_was_unknown() {
    let sound = sound_history();
    for &(at_node, subject, cut) in &sound.held {
        let mut history = sound.clone();
        history.held.remove(&(at_node, subject, cut));
        assert_eq!(history.breaches(), [Breach::Lost { change: history.changes[subject], at_node }]);
        history.changes[subject].outcome = Outcome::Unknown;
        assert_eq!(history.breaches(), []);
    }
}

#[test]
fn a_history_without_traffic_changes_or_late_attempts_proves_nothing() {
    let gaps_after = |edit: fn(&mut History)| {
        let mut history = sound_history();
        edit(&mut history);
        history.gaps()
    };
    assert_eq!(gaps_after(|all| all.changes[1].outcome = Outcome::Unknown), ["no Fact change was acknowledged"]);
    assert_eq!(
        gaps_after(|all| all.messages.retain(|each| (each.node, each.channel) != (1, Channel::MqttUp))),
        ["no MqttUp message crossed node 1"]
    );
    assert_eq!(
        gaps_after(|all| all.messages.retain(|each| each.crossed || each.node == 0)),
        ["nothing was sent to node 1 after a change"]
    );
}

#[test]
fn two_gateways_that_share_no_store_are_caught_on_every_channel() {
    let stage = Stage::start();
    let nodes = [(); 2].map(|()| stage.node(|site| site));
    let load = Load::start(&stage, &nodes.each_ref());
    load.until("a late message has crossed on every channel", |history| {
        let crossed: Vec<_> = history.late().filter(|(late, _)| late.crossed).map(|(late, _)| late.channel).collect();
        Channel::ALL.iter().all(|channel| crossed.contains(channel))
    });
    let history = load.finish();
    assert_eq!(history.losses().count(), history.count(Outcome::Acknowledged));
    for breach in history.breaches() {
        match breach {
            Breach::Lost { change, at_node } => assert_ne!(change.node, at_node),
            Breach::Crossed { message, after } => assert_ne!(after.node, message.node),
        }
    }
}
