//! Timers, alerts and break-glass, through the API.

use std::time::Duration;

use super::{Call, Caller, Contact, MINUTE, Recording, Sink, TestApp, User, Value, json};

/// The one in `tests/web/vectors.json`.
pub(super) const ESCROW_KEY: &str =
    "BHM6UGZZ4Mvj5J-tSDBsPfdUVZkIxIp8VBZ6uYIpiCM2zUDtusjwOprJ9MPainGl5RgW6OTEY1Q2z5wKTwjASfc";

/// Short enough for a proof to be still fresh after it.
pub const WAITING_PERIOD: Duration = MINUTE;
pub const BREAK_GLASS: [(&str, &str); 3] = [
    ("BREAK_GLASS__ENABLED", "true"),
    ("BREAK_GLASS__ESCROW_PUBLIC_KEY", ESCROW_KEY),
    ("BREAK_GLASS__WAITING_PERIOD", "1min"),
];

pub fn escrowed_key() -> Value {
    json!({"escrow_public_key": ESCROW_KEY, "media_key_id": "mk_1", "wrapped_key_ciphertext": "sealed for the escrow"})
}

impl Recording {
    pub fn escalate(&self, plan: Value) -> Call {
        self.by.call("PUT", &self.path("/escalation")).body(plan.to_string())
    }

    pub fn confirm_safe(&self) -> Call {
        self.by.post(&self.path("/escalation/confirm"), json!({}))
    }

    pub async fn escalation(&self) -> Value {
        self.by.get(&self.path("/escalation")).await.is(200).json()["escalation"].take()
    }

    pub async fn grant_on_escalation(&self, contact: &Contact) -> String {
        self.grant(contact, json!({"activation": "on_escalation"})).await
    }

    pub fn opt_in(&self) -> Call {
        self.by.call("PUT", &self.path("/escrow")).body(escrowed_key().to_string())
    }
}

impl Caller {
    pub fn ask_for_release(&self, recording: &Recording) -> Call {
        let request =
            json!({"incident_id": recording.incident_id, "reason_code": "missing_person"});
        self.post("/admin/api/break-glass/requests", request)
    }

    pub fn set_default(&self, mode: &str, default: Value) -> Call {
        self.call("PUT", &format!("/v1/escalation-defaults/{mode}")).body(default.to_string())
    }
}

impl Sink {
    pub async fn set_alert_address(&self, app: &TestApp, user: &User, email: &str) {
        user.post("/v1/account/alert-address/challenge", json!({"email": email})).await.is(202);
        let code = json!({"code": self.one(app).await.code()});
        user.post("/v1/account/alert-address/verify", code).await.is(200);
    }

    /// An account whose alerts go to `<name>@example.com`.
    pub async fn user(&self, app: &TestApp, name: &str) -> User {
        let user = app.user(name).await;
        self.set_alert_address(app, &user, &format!("{name}@example.com")).await;
        user
    }

    /// Runs the timers and the jobs, and gives each letter as "name: subject", sorted.
    pub async fn subjects(&self, app: &TestApp) -> Vec<String> {
        let letters = self.all(app).await;
        let line = |it: &super::ReceivedEmail| {
            format!("{}: {}", it.header("To").replace("@example.com", ""), it.header("Subject"))
        };
        let mut lines: Vec<_> = letters.iter().map(line).collect();
        lines.sort();
        lines
    }
}
