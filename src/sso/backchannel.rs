//! OpenID back-channel logout.

use http::StatusCode;
use serde_json::json;

use super::Sso;
use super::visit::{Response, Visit, answer, error};
use crate::monitor::{Edit, Mode};

impl Sso {
    pub(super) async fn backchannel_logout(&self, visit: &Visit<'_>) -> Response {
        let (monitor, token) = (&self.monitor, visit.field("logout_token").unwrap_or_default());
        let logout = match monitor
            .with_fresh_keys(|snapshot| snapshot.issuers.logout_token(token.as_bytes(), monitor.clock.now()))
            .await
        {
            Ok(logout) => logout,
            Err(rejection) => {
                self.record("logout", visit, json!({"result": "refused", "detail": rejection.into_cause()}));
                return error(StatusCode::BAD_REQUEST, "invalid_request", "The logout token is not valid.");
            }
        };
        let revoked = logout.revoked.clone();
        let mut ahead = self.issued_ahead(&revoked).await;
        ahead.retain(|issued| *issued <= logout.issued);
        // As of the token's own second, so that a late or repeated one spares the sign-ins made since.
        let end = move |edit: &mut Edit| {
            let at_ms = edit.now_ms.min(logout.issued.saturating_mul(1000).saturating_add(999));
            Ok(edit.sign_out_ahead(revoked, at_ms, ahead)?)
        };
        match monitor.change_async(Mode::Apply, end).await {
            Ok(applied) => {
                let named = logout.revoked;
                self.record("logout", visit, json!({"result": "ok", "issuer": named.issuer, "scope": named.scope, "name": named.name, "streams_cut": applied.streams_cut()}));
                answer(StatusCode::OK, &json!({}))
            }
            Err(cause) => {
                tracing::error!("a logout was not stored: {cause}");
                error(StatusCode::SERVICE_UNAVAILABLE, "temporarily_unavailable", "The logout could not be stored.")
            }
        }
    }
}
