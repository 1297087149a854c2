//! A signed-in person's own page: signing out, and changing the password.

use http::{Method, StatusCode};
use serde_json::json;

use super::page::Form;
use super::visit::{Context, Outcome, redirect, with_query};
use super::{PREFIX, secrets};
use crate::config::{SignOut, check_fetchable};
use crate::facts::{Identity, Revoked, Scope, SignIn, User};
use crate::monitor::{Edit, Mode};

/// A new password ends the sign-in, so a double click comes here too.
const NOT_TAKEN: &str = "Nothing was changed. (If you sent this form twice, your new password counts already.)";
const ONLY_HERE: &str =
    "The sign-in in this browser had already ended. To sign out your other devices, sign in and sign out again.";

impl Context<'_> {
    /// `GET /` and `GET /sign-out`, which signs nobody out: any page can make a browser follow a link.
    pub(super) async fn account(&self) -> Outcome {
        let Some(caller) = self.signed_in().await else {
            return Ok(self
                .page("You are not signed in")
                .link("Sign in", format!("{PREFIX}/sign-in"))
                .respond(StatusCode::OK));
        };
        let identity = &caller.identity;
        let shown = ["name", "preferred_username", "email"]
            .into_iter()
            .find_map(|claim| identity.claims.get(claim)?.texts().next());
        let mut page = self
            .page("You are signed in")
            .text(format!("As {} ({}/{}).", shown.unwrap_or(&identity.subject), identity.issuer, identity.subject))
            .form(Form::SignOut);
        if self.own_devices(identity).next().is_some() {
            page = page.link("Your devices", format!("{PREFIX}/devices"));
        }
        if self.has_parties() {
            page = page.link("What others learn about you", format!("{}{PREFIX}/consent", self.home));
        }
        if self.has_password(identity) {
            page = page.link("Change password", format!("{PREFIX}/new-password"));
        }
        Ok(page.respond(StatusCode::OK))
    }

    /// `POST /sign-out`. When the page comes, the streams are cut.
    pub(super) async fn sign_out(&self) -> Outcome {
        let mut page = self.page("You are signed out");
        // A sign-in that waits for a refresh can still be ended. A revoked or expired one ends nothing else.
        let is_current = self.signed_in().await.is_some();
        if let Some(caller) = self.named_sign_in().and_then(|id| self.snapshot.sign_in_caller(&id).ok()) {
            let identity = &caller.identity;
            let issuer = self.snapshot.issuers.named(&identity.issuer).map_err(|_| self.unavailable())?;
            let (everywhere, is_builtin) =
                (is_current && self.settings.sign_out == SignOut::Everywhere, issuer.config.builtin);
            let [subject, session] = [(Scope::Subject, &identity.subject), (Scope::Session, &identity.session)]
                .map(|(scope, name)| Revoked { issuer: identity.issuer.clone(), scope, name: name.clone() });
            let (ahead, own) = (self.sso.issued_ahead(&subject).await, identity.sign_in.clone());
            let end = move |edit: &mut Edit| {
                // Signing out need not revoke anything, and must not leave her half of a link to the next person.
                edit.facts.forget_linkings(|half| Some(&half.first_id) == own.as_ref());
                edit.sign_ins(&session).iter().for_each(|(id, _)| drop(edit.facts.remove_record::<SignIn>(id)));
                // Another provider keeps its session id for the next sign-in, so that id is not revoked.
                let revoked = if everywhere { Some(subject) } else { is_builtin.then_some(session) };
                Ok(revoked.map_or(Ok(()), |revoked| edit.sign_out_ahead(revoked, edit.now_ms, ahead))?)
            };
            let failed = |_| {
                self.stop(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "You are still signed in",
                    "Signing out could not be stored. Try again.",
                )
            };
            let applied = self.sso.monitor.change_async(Mode::Apply, end).await.map_err(failed)?;
            self.sso.record("sign_out", self.visit, json!({"issuer": identity.issuer, "subject": identity.subject, "session": identity.session, "streams_cut": applied.streams_cut()}));
            page = page.text(match self.settings.sign_out {
                _ if everywhere => "On every site and every device.",
                SignOut::Everywhere => ONLY_HERE,
                _ => "On every site in this browser.",
            });

            if let Some((source, client)) = issuer.source.as_ref().zip(issuer.config.sign_in.as_ref())
                && let Some(endpoint) = source
                    .provider()
                    .await
                    .ok()
                    .and_then(|provider| check_fetchable(provider.end_session_endpoint.as_ref()?).ok())
            {
                let label = format!("Sign out of {} too", client.label.as_deref().unwrap_or(issuer.name()));
                page = page.link(label, with_query(endpoint.as_str(), [("client_id", client.client_id.as_str())]));
            }
        } else if !self.is_home() {
            // The browser may have signed in again since, and only the home origin's cookie would say so.
            page = self
                .page("You are not signed in here")
                .link("Sign out of the other sites", format!("{}{PREFIX}/sign-out", self.home));
        } else if self.settings.sign_out == SignOut::Everywhere {
            page = page.text(ONLY_HERE);
        }
        Ok(self.clear_sign_in(page.link("Sign in again", format!("{PREFIX}/sign-in")).respond(StatusCode::OK)))
    }

    /// `/new-password`. Passwords are typed on the home origin only. A new one ends all that the old one opened.
    pub(super) async fn new_password(&self) -> Outcome {
        if !self.is_home() {
            return Ok(self.lead_home("/new-password"));
        }
        let Some(caller) = self.signed_in().await.filter(|caller| self.has_password(&caller.identity)) else {
            return match self.visit.method == Method::POST {
                true => self.sign_in_first(&format!("{PREFIX}/sign-in"), None, NOT_TAKEN),
                false => Ok(redirect(&format!("{PREFIX}/"))),
            };
        };
        let form =
            |(status, error)| self.page("Change your password").error(error).form(Form::NewPassword).respond(status);
        if self.visit.method != Method::POST {
            return Ok(form((StatusCode::OK, "")));
        }
        let (identity, new) = (&caller.identity, self.visit.field("new").unwrap_or_default());
        if self.visit.field("again").as_ref() != Some(&new) {
            return Ok(form((StatusCode::UNPROCESSABLE_ENTITY, "The two new passwords differ.")));
        }
        secrets::check_password(&new).map_err(|rule| form((StatusCode::UNPROCESSABLE_ENTITY, rule)))?;
        let before = self.prove_password(&identity.subject).await.map_err(form)?.password.clone();
        let hash = self.sso.hasher.hash(new.into_owned()).await.ok_or_else(|| self.unavailable())?;
        let subject =
            Revoked { issuer: identity.issuer.clone(), scope: Scope::Subject, name: identity.subject.clone() };
        let store = move |edit: &mut Edit| {
            let replace = |user: &mut User| user.password == before && user.password.replace(hash).is_some();
            let changed = edit.facts.edit_record(&subject.name, replace)? == Some(true);
            Ok(if changed { edit.end_credentials(&subject).map(|()| true)? } else { false })
        };
        if !self.sso.monitor.change_async(Mode::Apply, store).await.map_err(|_| self.unavailable())?.value {
            let why = "If you sent this form twice, your new password counts. If not, someone else has set one.";
            return Err(self.stop(StatusCode::CONFLICT, "Your password has just been changed", why).into());
        }
        self.sso.record(
            "password_changed",
            self.visit,
            json!({"issuer": identity.issuer, "subject": identity.subject}),
        );
        let page = self
            .page("Your password is changed")
            .text("You are signed out everywhere.")
            .link("Sign in", format!("{PREFIX}/sign-in"));
        Ok(self.clear_sign_in(page.respond(StatusCode::OK)))
    }

    fn has_password(&self, identity: &Identity) -> bool {
        self.snapshot.issuers.builtin().is_some_and(|issuer| *issuer.name() == identity.issuer)
    }
}
