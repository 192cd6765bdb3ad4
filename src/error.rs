//! The error type used throughout Purser. An error has a code, a message that is safe to send to
//! the client, and an optional cause that is only for logs and the operator.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use crate::policy::{Denial, Hidden, Rule};
use crate::types::Invalid;

pub type Result<T, E = Error> = std::result::Result<T, E>;
type Cause = Box<dyn std::error::Error + Send + Sync>;

macro_rules! codes {
    ($($code:ident = $status:literal, $api:literal $(, $oci:literal)?;)*) => {
        /// Every kind of failure, with its HTTP status and its error code in the JSON and OCI APIs.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Code { $($code),* }

        impl Code {
            pub fn status(self) -> u16 {
                match self { $(Self::$code => $status),* }
            }

            pub fn api_name(self) -> &'static str {
                match self { $(Self::$code => $api),* }
            }

            pub fn oci_name(self) -> &'static str {
                match self {
                    $($(Self::$code => $oci,)?)*
                    // The OCI registry routes do not use the remaining codes.
                    _ => "UNKNOWN",
                }
            }
        }
    };
}

codes! {
    InvalidJson = 400, "invalid_json", "UNSUPPORTED";
    InvalidRequest = 400, "invalid_request", "UNSUPPORTED";
    BodyIncomplete = 400, "body_incomplete", "SIZE_INVALID";
    TotpChallengeInvalid = 400, "totp_challenge_invalid", "UNAUTHORIZED";
    EmailCodeInvalid = 400, "second_factor_challenge_invalid";
    RecoveryCodeInvalid = 400, "recovery_code_invalid";
    PasskeyInvalid = 400, "webauthn_challenge_invalid";
    VerificationTokenInvalid = 400, "verification_token_invalid";
    InvitationInvalid = 400, "invitation_invalid";
    UserCodeInvalid = 400, "user_code_invalid";
    AmbiguousCredentials = 400, "ambiguous_credentials";
    InvalidMultipart = 400, "invalid_multipart";
    HashMismatch = 400, "hash_mismatch";
    NameInvalid = 400, "name_invalid", "NAME_INVALID";
    DigestInvalid = 400, "digest_invalid", "DIGEST_INVALID";
    SizeInvalid = 400, "size_invalid", "SIZE_INVALID";
    ManifestInvalid = 400, "manifest_invalid", "MANIFEST_INVALID";
    ManifestBlobUnknown = 400, "manifest_blob_unknown", "MANIFEST_BLOB_UNKNOWN";
    PaginationInvalid = 400, "pagination_invalid", "PAGINATION_NUMBER_INVALID";

    IdentityUnknown = 400, "identity_unknown";
    OAuthStateInvalid = 400, "oauth_state_invalid";
    OAuthInvalid = 400, "oauth_invalid";
    // XRPC errors. XRPC uses status 400 even for a missing repository or record.
    RepoUnknown = 400, "repo_not_found";
    RecordUnknown = 400, "record_not_found";
    InvalidSwap = 400, "invalid_swap";

    // Standard OAuth errors, used by the device authorization flow.
    AuthorizationPending = 400, "authorization_pending";
    SlowDown = 400, "slow_down";
    AccessDenied = 400, "access_denied";
    ExpiredToken = 400, "expired_token";
    InvalidGrant = 400, "invalid_grant";
    InvalidScope = 400, "invalid_scope";
    UnsupportedGrantType = 400, "unsupported_grant_type";

    AuthenticationRequired = 401, "authentication_required", "UNAUTHORIZED";
    InvalidCredentials = 401, "invalid_credentials", "UNAUTHORIZED";
    InvalidToken = 401, "invalid_token", "UNAUTHORIZED";
    InsufficientScope = 401, "insufficient_scope", "UNAUTHORIZED";

    Forbidden = 403, "forbidden", "DENIED";
    SetupRequired = 403, "second_factor_setup_required", "DENIED";
    VerificationRequired = 403, "second_factor_verification_required", "DENIED";
    StepUpRequired = 403, "step_up_required";
    TagImmutable = 403, "tag_immutable", "DENIED";
    OverQuota = 403, "quota_exceeded", "DENIED";
    CsrfRequired = 403, "csrf_required";
    CertificateRequired = 403, "client_certificate_required";
    RegistrationDisabled = 403, "registration_disabled";
    ConsentRefused = 403, "consent_refused";

    NotFound = 404, "not_found", "UNSUPPORTED";
    NameUnknown = 404, "not_found", "NAME_UNKNOWN";
    BlobUnknown = 404, "not_found", "BLOB_UNKNOWN";
    ManifestUnknown = 404, "not_found", "MANIFEST_UNKNOWN";
    UploadUnknown = 404, "not_found", "BLOB_UPLOAD_UNKNOWN";
    IncidentUnknown = 404, "incident_not_found";
    LinkInvalid = 404, "incident_token_invalid";
    MethodNotAllowed = 405, "method_not_allowed", "UNSUPPORTED";
    BodyTimeout = 408, "body_timeout", "SIZE_INVALID";

    UsernameTaken = 409, "username_taken", "DENIED";
    NamespaceTaken = 409, "namespace_taken", "DENIED";
    RepositoryExists = 409, "repository_exists", "DENIED";
    TeamExists = 409, "team_exists";
    LastAdmin = 409, "last_admin", "DENIED";
    CaptainProtected = 409, "captain_protected", "DENIED";
    SettingLocked = 409, "setting_locked", "DENIED";
    AlreadyBootstrapped = 409, "already_bootstrapped", "DENIED";
    ResourceTaken = 409, "resource_taken";
    LimitReached = 409, "limit_reached", "DENIED";
    DidTaken = 409, "did_taken";
    LastFactor = 409, "last_factor";
    PasskeyOrigin = 409, "webauthn_origin_unusable";
    UploadBusy = 409, "upload_busy", "BLOB_UPLOAD_INVALID";
    ManifestInUse = 409, "manifest_in_use", "DENIED";
    IncidentClosed = 409, "incident_closed";
    IncidentOpen = 409, "incident_open";
    StreamNotOpen = 409, "stream_not_open";
    StreamIncomplete = 409, "stream_chunks_incomplete";
    StreamNotComplete = 409, "stream_not_complete";
    DuplicateChunk = 409, "duplicate_chunk";
    ChunkConflict = 409, "duplicate_chunk_conflict";
    IdempotencyConflict = 409, "idempotency_conflict";
    QuotaExceeded = 409, "quota_exceeded";
    EvidenceDamaged = 409, "incident_bundle_inconsistent";
    RelationshipExists = 409, "relationship_exists";
    InvalidState = 409, "invalid_state";
    KeyNotActive = 409, "key_not_active";
    WrappedKeyNotAuthorized = 409, "wrapped_key_grant_not_authorized";
    EscalationFired = 409, "escalation_fired";
    EscrowUnavailable = 409, "escrow_unavailable";
    NoAlertAddress = 409, "alert_address_required";

    BodyTooLarge = 413, "body_too_large", "SIZE_INVALID";
    TooManyTags = 414, "too_many_tags", "UNSUPPORTED";
    NotJson = 415, "unsupported_media_type";
    ChunkOutOfOrder = 416, "chunk_out_of_order", "BLOB_UPLOAD_INVALID";
    RangeNotSatisfiable = 416, "range_not_satisfiable", "RANGE_INVALID";
    RateLimited = 429, "rate_limited", "TOOMANYREQUESTS";
    TooManyAttempts = 429, "too_many_attempts", "TOOMANYREQUESTS";

    Internal = 500, "internal_error", "UNKNOWN";
    ResolutionFailed = 500, "resolution_failed";
    UpstreamFailed = 502, "upstream_failed";
    Unavailable = 503, "unavailable", "UNAVAILABLE";
    Overloaded = 503, "overloaded", "UNAVAILABLE";
    MailUnavailable = 503, "mail_unavailable";
    PaymentUnavailable = 503, "registration_payment_unavailable";
    // A configuration or startup problem that the operator must fix before the server can run.
    Setup = 500, "setup", "UNKNOWN";
}

#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    code: Code,
    message: Cow<'static, str>,
    cause: Option<Cause>,
    retry_after: Option<Duration>,
    denial: Option<Denial>,
}

impl Error {
    pub fn new(code: Code, message: impl Into<Cow<'static, str>>) -> Self {
        let message = message.into();
        Self(Box::new(Details { code, message, cause: None, retry_after: None, denial: None }))
    }

    /// Copies this error for each of several callers that shared one failed operation. The copy
    /// keeps the cause only as text.
    pub fn repeated(&self) -> Self {
        let mut copy = Self::new(self.code(), self.0.message.clone());
        copy.0.cause = self.0.cause.as_ref().map(|cause| cause.to_string().into());
        copy.0.retry_after = self.0.retry_after;
        copy
    }

    pub fn invalid(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(Code::InvalidRequest, message)
    }

    pub fn not_found(what: &str) -> Self {
        Self::new(Code::NotFound, format!("there is no such {what}"))
    }

    pub fn unknown_repository() -> Self {
        Self::new(Code::NameUnknown, "the repository does not exist, or you may not pull it")
    }

    pub fn upload_is_busy() -> Self {
        Self::new(Code::UploadBusy, "another request is writing to this upload")
            .retry_in(Duration::from_secs(5))
    }

    pub fn database_unavailable() -> Self {
        Self::new(Code::Unavailable, "the database is not answering; try again shortly")
            .retry_in(Duration::from_secs(5))
    }

    pub fn storage_unavailable(cause: impl ToString) -> Self {
        Self::new(Code::Unavailable, "the blob storage is failing; try again shortly")
            .retry_in(Duration::from_secs(5))
            .caused_by(cause.to_string())
    }

    /// Whether an I/O error wraps a temporary failure, such as [`Self::storage_unavailable`].
    pub fn is_outage(error: &std::io::Error) -> bool {
        let own = error.get_ref().and_then(|inner| inner.downcast_ref::<Self>());
        own.is_some_and(|own| own.code() == Code::Unavailable)
    }

    fn disk_is_full() -> Self {
        Self::new(Code::Unavailable, "the server's disk is full; try again later")
            .retry_in(Duration::from_secs(60))
    }

    pub fn overloaded(with: &str) -> Self {
        Self::new(
            Code::Overloaded,
            format!("the server has too many {with} at once; try again shortly"),
        )
        .retry_in(Duration::from_secs(2))
    }

    pub fn setup(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(Code::Setup, message)
    }

    /// An error with no message, for a command that has already printed its own error and only
    /// needs to exit with a failure status.
    pub fn already_told() -> Self {
        Self::setup("")
    }

    pub fn internal(cause: impl Into<Cause>) -> Self {
        Self::new(Code::Internal, "something went wrong on the server").caused_by(cause)
    }

    pub fn caused_by(mut self, cause: impl Into<Cause>) -> Self {
        self.0.cause = Some(cause.into());
        self
    }

    pub fn retry_in(mut self, wait: Duration) -> Self {
        self.0.retry_after = Some(wait);
        self
    }

    /// Describes a refusal in more detail than its rule's own reason does. The message names the rule.
    pub fn refused(code: Code, message: impl std::fmt::Display, denial: Denial) -> Self {
        Self::new(code, format!("{message} (rule: {})", denial.rule.name())).with_denial(denial)
    }

    /// Attaches what the audit log needs to record this error as a denial.
    pub fn with_denial(mut self, denial: Denial) -> Self {
        self.0.denial = Some(denial);
        self
    }

    /// Rewrites the message, and keeps the code, the cause and the denial.
    pub fn reworded(mut self, reword: impl FnOnce(&str) -> String) -> Self {
        self.0.message = reword(&self.0.message).into();
        self
    }

    /// Returns `other` with this error's policy denial attached. The client sees `other`, while the
    /// audit log still records the denial.
    pub fn disguised_as(self, mut other: Self) -> Self {
        other.0.denial = self.0.denial;
        other
    }

    pub fn code(&self) -> Code {
        self.0.code
    }

    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// Returns the cause, or the message if there is no cause. Meant for the operator's terminal,
    /// not for clients.
    pub fn cause_or_message(&self) -> String {
        self.0.cause.as_ref().map_or_else(|| self.message().to_owned(), ToString::to_string)
    }

    pub fn retry_after(&self) -> Option<Duration> {
        self.0.retry_after
    }

    /// Returns the access policy's denial, if a denial caused this error.
    pub fn denial(&self) -> Option<&Denial> {
        self.0.denial.as_ref()
    }
}

/// Formats the message and its cause, for logs and the operator's terminal. Never put this text in
/// a response.
impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0.cause {
            Some(cause) => write!(f, "{}: {cause}", self.0.message),
            None => f.write_str(&self.0.message),
        }
    }
}

impl std::error::Error for Error {}

/// Wraps a lower-level error in a setup error with the message "cannot `attempt`".
pub trait During<T> {
    fn during(self, attempt: impl fmt::Display) -> Result<T>;
}

impl<T, E: Into<Cause>> During<T> for Result<T, E> {
    fn during(self, attempt: impl fmt::Display) -> Result<T> {
        self.map_err(|cause| Error::setup(format!("cannot {attempt}")).caused_by(cause))
    }
}

impl From<Denial> for Error {
    fn from(denial: Denial) -> Self {
        let rule = denial.rule;
        let error = match rule {
            Rule::NotSignedIn => Self::new(Code::AuthenticationRequired, rule.reason()),
            Rule::OutsideRegistryToken => Self::new(Code::InsufficientScope, rule.reason()),
            Rule::SetupRequired => Self::new(Code::SetupRequired, rule.reason()),
            Rule::VerificationRequired => Self::new(Code::VerificationRequired, rule.reason()),
            Rule::StepUpRequired => Self::new(Code::StepUpRequired, rule.reason()),
            Rule::ResolutionFailed => Self::new(Code::ResolutionFailed, rule.reason()),
            _ if let Some(hidden) = denial.hidden => hidden.into(),
            _ => Self::new(Code::Forbidden, format!("{} (rule: {})", rule.reason(), rule.name())),
        };
        error.with_denial(denial)
    }
}

/// Builds the not-found error for an object that is either missing or hidden from the caller, so
/// that the caller cannot tell which.
impl From<Hidden> for Error {
    fn from(hidden: Hidden) -> Self {
        match hidden {
            Hidden::Repository => Self::unknown_repository(),
            Hidden::Resource => Self::not_found("resource"),
            Hidden::Team => {
                Self::new(Code::NotFound, "the team does not exist, or you are not in it")
            }
            Hidden::Incident => {
                Self::new(Code::IncidentUnknown, "it does not exist, or you may not see it")
            }
        }
    }
}

impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Self::invalid(invalid.to_string())
    }
}

impl From<sqlx::Error> for Error {
    fn from(cause: sqlx::Error) -> Self {
        use sqlx::Error::{Io, PoolClosed, PoolTimedOut, Protocol, Tls};
        let code = cause.as_database_error().and_then(|it| it.code()).unwrap_or_default();
        let error = match (&cause, code.as_bytes()) {
            (Io(_) | Tls(_) | Protocol(_) | PoolTimedOut | PoolClosed, _) => {
                Self::database_unavailable()
            }
            // SQLite's FULL and IOERR_SHMSIZE, and Postgres's disk_full.
            (_, b"13" | b"4874" | b"53100") => Self::disk_is_full(),
            // Postgres's duplicate_prepared_statement.
            (_, b"42P05") => Self::setup(
                "database_url leads to a pooler in transaction mode, which mixes up Purser's prepared \
                 statements; set pool_mode = session for this database",
            ),
            // Transient failures. SQLite: BUSY (5). Postgres: a read-only standby (25006), an idle
            // transaction timeout (25P03), and the error classes for connections (08), rollbacks
            // (40), resources (53) and shutdown (57).
            (_, b"5" | b"25006" | b"25P03")
            | (_, [b'0', b'8', _, _, _] | [b'4', b'0', _, _, _] | [b'5', b'3' | b'7', _, _, _]) => {
                Self::database_unavailable()
            }
            _ => return Self::internal(cause),
        };
        error.caused_by(cause)
    }
}

impl From<std::io::Error> for Error {
    fn from(cause: std::io::Error) -> Self {
        use std::io::ErrorKind::{QuotaExceeded, StorageFull};
        match cause.downcast::<Self>() {
            Ok(own) => own,
            Err(cause) if matches!(cause.kind(), StorageFull | QuotaExceeded) => {
                Self::disk_is_full().caused_by(cause)
            }
            Err(cause) => Self::internal(cause),
        }
    }
}

/// Wraps an [`Error`] to pass through code that handles only I/O errors. Converting the I/O error
/// back recovers the original.
impl From<Error> for std::io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(cause: tokio::task::JoinError) -> Self {
        Self::internal(cause)
    }
}
