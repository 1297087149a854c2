//! What nodes ask and tell each other. No decision waits for any of it.

use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};
use smol_str::SmolStr;

use super::{Applied, Mode, Monitor, SessionQuery};
use crate::facts::uid::Reference;
use crate::identity::KeyProof;
use crate::store::{Peer, Write};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Question {
    Sessions(SessionQuery),
    Preview(Vec<Write>),
    Usage(Reference),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Rumour {
    Proof {
        proof: KeyProof,
        spender: SmolStr,
    },
    /// From the MQTT relays of one node to those of the others.
    Notice(Json),
}

/// What a change would end.
#[derive(Default, Serialize, Deserialize)]
pub struct Preview {
    pub cuts: Vec<Json>,
    pub suspensions: Vec<Json>,
    /// The nodes whose streams are missing.
    pub unreached: Vec<SmolStr>,
}

impl Monitor {
    /// In a cluster, the way to reach what the other nodes have given to [`Self::on_notice`]. It takes the session
    /// that a notice is counted against, and the notice.
    pub fn herald(&self) -> Option<impl Fn(Json, Json) + Send + Sync + use<>> {
        self.cluster
            .clone()
            .map(|cluster| move |session: Json, notice| cluster.spread(session, json!(Rumour::Notice(notice))))
    }

    /// `hear` must not block.
    pub fn on_notice(&self, hear: impl Fn(Json) + Send + Sync + 'static) {
        self.hearer.get_or_init(|| Box::new(hear));
    }

    /// After a dry run. Blocks.
    pub fn preview<T>(&self, applied: &Applied<T>) -> Preview {
        let mut all = self.preview_here(applied);
        if let Some((_, writes)) =
            applied.imagined.as_ref().filter(|(_, writes)| self.cluster.is_some() && !writes.is_empty())
        {
            let (answers, unreached) = self.ask::<Preview>(&Question::Preview(writes.clone()));
            for Preview { cuts, suspensions, .. } in answers {
                all.cuts.extend(cuts);
                all.suspensions.extend(suspensions);
            }
            all.unreached = unreached;
        }
        all
    }

    /// Blocks. The other nodes' answers, and the names of those that gave none.
    pub(super) fn ask<T: serde::de::DeserializeOwned>(&self, question: &Question) -> (Vec<T>, Vec<SmolStr>) {
        let (mut answers, mut unreached) = (Vec::new(), Vec::new());
        for (node, answer) in self.cluster.iter().flat_map(|cluster| cluster.ask(&json!(question))) {
            match answer.and_then(|answer| serde_json::from_value(answer).ok()) {
                Some(answer) => answers.push(answer),
                None => unreached.push(node),
            }
        }
        (answers, unreached)
    }

    fn preview_here<T>(&self, Applied { cuts, imagined, .. }: &Applied<T>) -> Preview {
        let suspensions = imagined.iter().flat_map(|(snapshot, _)| self.suspensions(snapshot));
        Preview {
            cuts: cuts.iter().map(|cut| json!(cut)).collect(),
            suspensions: suspensions.map(|suspension| json!(suspension)).collect(),
            unreached: Vec::new(),
        }
    }
}

impl Peer for Monitor {
    fn hear(&self, rumour: Json) {
        match serde_json::from_value(rumour) {
            Ok(Rumour::Proof { proof, spender }) => _ = self.replays.lock().spend(&proof, &spender, self.clock.now()),
            Ok(Rumour::Notice(notice)) => _ = self.hearer.get().map(|hear| hear(notice)),
            Err(_) => {}
        }
    }

    fn answer(&self, question: Json) -> Json {
        match serde_json::from_value(question) {
            Ok(Question::Sessions(query)) => json!(self.sessions_here(&query)),
            Ok(Question::Usage(resource)) => json!(resource.uid().ok().map(|uid| self.usage_here(&uid))),
            Ok(Question::Preview(writes)) => {
                let tried = self.change(Mode::DryRun, |edit| Ok(edit.absorb(&writes)?));
                json!(tried.ok().map(|applied| self.preview_here(&applied)))
            }
            Err(_) => Json::Null,
        }
    }
}
