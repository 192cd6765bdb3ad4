//! Looks for the problems that [`Health`](crate::platform::health::Health) reports.

use std::time::Duration;

use bytesize::ByteSize;

use super::App;
use crate::error::{Code, Result};
use crate::platform::clock::{JUMP_THRESHOLD, Jump};
use crate::platform::config::Storage;
use crate::platform::disk_reserve::{DiskReserve, Space};
use crate::platform::files::blocking;
use crate::platform::health::ProblemKind;
use crate::platform::keys::{Keys, read_known};
use crate::policy::{Listener, Task};
use crate::types::counted;

/// Automatic renewal normally happens 30 days ahead, so this leaves time for it to be retried.
const CERTIFICATE_NOTICE: Duration = Duration::from_hours(14 * 24);
/// At start-up, a longer time since the last audit entry is treated as a jump of the clock.
const MAX_DOWNTIME: Duration = Duration::from_hours(7 * 24);

impl App {
    /// Detects a clock that jumped while no server was running.
    pub async fn check_clock_at_startup(&self) -> Result<()> {
        let Some(last) = self.context.audit.last_entry_time().await? else { return Ok(()) };
        let now = self.context.now();
        if !(last - JUMP_THRESHOLD..last + MAX_DOWNTIME).contains(&now) {
            self.context.clock.note_earlier_jump(now.millis() - last.millis());
        }
        Ok(())
    }

    pub async fn check_clock(&self) -> Result<()> {
        let jump = self.context.clock.recent_jump();
        self.context.health.report(ProblemKind::ClockJumped, jump.map(describe_jump));
        let mut rescheduled_for = self.rescheduled_for.lock().await;
        if jump.is_some_and(|it| it.is_confirmed && it.millis < 0) && *rescheduled_for != jump {
            self.reschedule().await?;
            *rescheduled_for = jump;
        }
        Ok(())
    }

    /// Corrects the deadlines that were set while the clock was ahead.
    async fn reschedule(&self) -> Result<()> {
        self.sharing.restart_future_timers(&self.permit(Task::Alerting)?).await?;
        self.identity.correct_future_deadlines(&self.permit(Task::Cleanup)?).await?;
        self.jobs.make_all_due().await
    }

    pub(super) async fn check_paused_timers(&self) -> Result<()> {
        if self.context.settings.evidence_enabled {
            return Ok(());
        }
        let running = self.sharing.count_running_timers(&self.permit(Task::Alerting)?).await?;
        let finding = (running > 0).then(|| format!(
"evidence.enabled is false, which has paused {}. Their owners may be relying on them, and \
                 nobody will be alerted. Overdue timers fire as soon as evidence is enabled again.", counted(running, "check-in timer")));
        self.context.health.report(ProblemKind::TimersPaused, finding);
        Ok(())
    }

    pub async fn check_disks(&self) -> Result<()> {
        let context = self.context.clone();
        let spaces = blocking(move || {
            context.disk_reserve.release_ballast_if_needed()?;
            context.disk_reserve.restore_ballast_if_possible()?;
            let blobs = DiskReserve::new(context.settings.blobs_dir(), context.settings.min_free);
            Ok([("blobs", blobs.space()?), ("database", context.disk_reserve.space()?)])
        });
        let mut finding = None;
        for (disk, space) in spaces.await? {
            let Some(Space { free, reserve }) = space else { continue };
            for (measure, bytes) in [("free", free), ("reserve", reserve)] {
                self.context
                    .metrics
                    .disk
                    .with_label_values(&[disk, measure])
                    .set(bytes.cast_signed());
            }
            // Pushes stop at the reserve, and a refused one frees its bytes again. So warn earlier.
            if free < reserve + reserve / 2 {
                let reserve = ByteSize(reserve).display().si();
                let remedy = match self.context.settings.storage {
                    Storage::Folder(_) => " Delete images, then run `purser gc --grace 0`.",
                    Storage::Bucket(_) => "",
                };
                finding.get_or_insert(format!(
                    "The disk that holds the {disk} is nearly full. Pushes are refused if they would leave \
                     less than {reserve} free (storage.min_free).{remedy}"
                ));
            }
        }
        self.context.health.report(ProblemKind::DiskLow, finding);
        Ok(())
    }

    /// Checks the files that the server would otherwise miss only at its next start or pull.
    pub async fn check_stored_files(&self) -> Result<()> {
        self.check_certificates();
        let damaged = self.registry.count_damaged_blobs().await?;
        let finding = (damaged > 0).then(|| {
            format!(
                "Files are missing or damaged for {}. `purser fsck` lists them, and pushing the images again repairs them.",
                counted(damaged, "blob")
            )
        });
        self.context.health.report(ProblemKind::BlobsDamaged, finding);
        self.check_keys().await
    }

    fn check_certificates(&self) {
        let (context, now) = (&self.context, self.context.now());
        let findings = [Listener::Public, Listener::Private].map(|listener| {
            let (name, expires_at) =
                (listener.name(), context.settings.tls(listener)?.current.get().expires_at?);
            context.metrics.certificate_expiry.with_label_values(&[name]).set(expires_at.seconds());
            let verb = if expires_at <= now { "expired" } else { "expires" };
            (expires_at < now + CERTIFICATE_NOTICE).then(|| {
                format!(
                    "The {name} listener's TLS certificate {verb} at {}.",
                    expires_at.to_second()
                )
            })
        });
        context.health.report(ProblemKind::CertificateExpiring, findings.into_iter().flatten());
    }

    async fn check_keys(&self) -> Result<()> {
        let (vault, mut findings) = (&self.context.keys.vault, Vec::new());
        for (name, fingerprint) in Keys::known(self.context.store.reader()).await? {
            match read_known(vault, &name, &fingerprint).await {
                Err(error) if error.code() == Code::Setup => findings.push(format!(
                    "The key file {} is missing, changed or unreadable, so the server could not start again. \
                     Copy it from a backup.",
                    vault.describe(&format!("keys/{name}"))
                )),
                read => drop(read?),
            }
        }
        self.context.health.report(ProblemKind::KeyMissing, findings);
        Ok(())
    }

    /// Reads the files that settings point to, such as certificates and secrets.
    pub async fn reload_files(&self) -> Result<()> {
        let settings = &self.context.settings;
        let reloaded = settings.live_files.reload().await;
        let reloaded =
            self.context.store.update_credentials(&settings.database.get()).and(reloaded);
        let finding =
            reloaded.as_ref().err().map(|error| format!("A setting keeps its old value: {error}."));
        self.context.health.report(ProblemKind::ReloadFailed, finding);
        reloaded
    }
}

fn describe_jump(Jump { millis, is_confirmed, .. }: Jump) -> String {
    let minutes = (millis.unsigned_abs() + 30_000) / 60_000;
    let size = match minutes {
        ..120 => counted(minutes, "minute"),
        120..2880 => counted(minutes / 60, "hour"),
        _ => counted((minutes + 720) / 1440, "day"),
    };
    let direction = if millis > 0 { "ahead" } else { "back" };
    let response = match is_confirmed {
        true => {
            "Retention, garbage collection and other scheduled deletions are paused for an hour."
        }
        false => {
            "Purser ignores the jump unless it lasts a minute, and scheduled deletions are paused."
        }
    };
    format!("The clock has jumped {direction} by {size}. {response}")
}
