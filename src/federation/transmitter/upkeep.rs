//! What the transmitter does by itself: noting where people come from, and telling what time alone has changed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use smol_str::SmolStr;

use super::Transmitter;
use crate::facts::{Dossier, EventStream, Person, Trace};
use crate::monitor::{Edit, Mode, Monitor, Snapshot, Visitor};

const LOOK_EVERY: Duration = Duration::from_secs(10);
/// A revocation waits for at most one batch.
const BATCH: usize = 256;

impl Transmitter {
    pub async fn note_sighting(&self, Visitor { subject, network, device }: Visitor) {
        if network.is_none() && device.is_none() {
            return;
        }
        let note = move |edit: &mut Edit| {
            let (usual_after, now) = (edit.site.config.settings.federation.usual_after(), edit.now());
            for (trace, value) in [(Trace::Network, network), (Trace::Device, device)] {
                let is_shared = edit
                    .facts
                    .facts()
                    .person_of(&subject)
                    .is_some_and(|person| person.shares(trace, &edit.site.config.settings.parties));
                let Some(value) = value.filter(|_| is_shared) else { continue };
                edit.facts.edit_hearsay(&subject, Dossier::OWN, |own| {
                    own.sightings(trace)
                        .with_use(&value, usual_after, now)
                        .map(|seen| own.set_sightings(trace, seen, 0))
                })?;
            }
            Ok(())
        };
        if let Err(error) = self.monitor.change_async(Mode::Own, note).await {
            tracing::error!("a sighting was not stored: {error}");
        }
    }

    /// Runs for ever. It begins with everyone, as the files may offer the parties something else than before.
    pub async fn keep_telling(self: Arc<Self>) {
        let (mut changes, mut everyone) = (self.monitor.outboxes.subscribe(), true);
        loop {
            let (streams, next) = (streams_in(&self.monitor.snapshot()), Instant::now() + LOOK_EVERY);
            self.monitor.blocking(move |monitor| tell(monitor, everyone)).await;
            everyone = false;
            let occasion = changes.wait_for(|()| streams_in(&self.monitor.snapshot()) != streams);
            let _due = tokio::time::timeout_at(next.into(), occasion).await.is_err();
        }
    }
}

/// Each one's epoch, and whether it has ample room for the states that had to wait.
fn streams_in(snapshot: &Snapshot) -> BTreeMap<SmolStr, (SmolStr, bool)> {
    let (streams, limit) =
        (snapshot.facts.records::<EventStream>(), snapshot.site.config.settings.federation.max_queued());
    streams.iter().map(|(party, stream)| (party.clone(), (stream.epoch.clone(), stream.queued < limit / 4))).collect()
}

fn tell(monitor: &Monitor, everyone: bool) {
    let (snapshot, now) = (Arc::clone(&monitor.snapshot()), monitor.clock.now());
    let people = snapshot
        .facts
        .records::<Person>()
        .values()
        .filter(|person| everyone || person.may_be_outdated(&snapshot.facts, now));
    let subjects: Vec<_> = people.filter_map(|person| person.identities.first()).collect();
    for batch in subjects.chunks(BATCH) {
        let told = monitor.change(Mode::Own, |edit| {
            Ok(batch.iter().try_for_each(|subject| edit.edit_person(subject, |_| Ok(())))?)
        });
        if let Err(error) = told {
            tracing::error!("parties were not told of changes: {error}");
        }
    }
}
