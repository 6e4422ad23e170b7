//! The way in. A request gets a [`Store`] only with a valid token, a role that allows it, a share of its
//! account's rates and room in memory. Permissions come after, in the rings.

mod budget;
mod oidc;
mod passes;
mod throttle;
mod tokens;

use std::sync::Arc;

use parking_lot::Mutex;
use tarn_proto::ids::RequestId;
use tarn_proto::peer::Rings;
use tarn_proto::v1::Role;
use tarn_proto::wire::Caller;
use tarn_proto::{Error, ErrorKind, Path, Result, names};
use tokio::sync::Semaphore;

use self::budget::Budget;
pub use self::budget::Claim;
pub use self::oidc::OidcOptions;
pub use self::passes::Credential;
use self::throttle::Throttle;
pub use self::throttle::{Direction, Reporter};
use self::tokens::{Identity, Tokens};
use super::audit::{Record, UNATTRIBUTED};
use super::remote::read_only;
use super::{Gateway, Options, Store, patiently};

/// How many requests can wait in the gateway for their turn.
const WAITING: usize = 1024;

/// Who gets into a gateway, and how many.
#[derive(Clone, Debug)]
pub struct AdmissionOptions {
    /// A provider whose tokens count beside the cluster's own.
    pub oidc: Option<OidcOptions>,
    /// Whether a name alone makes its sender a member of the account `default`.
    pub trusts_user_names: bool,
    /// For all accounts together, in a second. 0 is no limit.
    pub max_calls: u64,
    /// The same for bytes, read and written.
    pub max_bytes: u64,
    /// For the requests that are under way.
    pub max_memory: usize,
}

/// What kind of operation a request is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Need {
    /// It looks at names or secrets.
    Look,
    /// It reads bytes of files.
    Read,
    /// It changes names or secrets.
    Change,
    /// It writes bytes of files.
    Write,
    /// It keeps a writer alive, so it is never held back.
    Renew,
    /// It looks at the account, or at the caller's own credentials.
    Describe,
    /// It manages the account.
    Manage,
    /// It runs the cluster.
    Administer,
}

impl Need {
    fn role(self) -> Role {
        match self {
            Self::Look | Self::Read | Self::Describe => Role::Reader,
            Self::Change | Self::Write | Self::Renew => Role::Member,
            Self::Manage => Role::Owner,
            Self::Administer => Role::Administrator,
        }
    }

    /// Whether it is about what is in an account, rather than about the account or the cluster.
    fn is_inside(self) -> bool {
        !matches!(self, Self::Describe | Self::Manage | Self::Administer)
    }
}

/// What a front door knows of a request before it reads any more of it.
#[derive(Clone, Copy)]
pub struct Knock<'a> {
    /// Who it says that it is from.
    pub credential: Option<Credential<'a>>,
    /// The account that it names.
    pub account: Option<&'a str>,
    /// For the audit log.
    pub operation: &'static str,
    /// What that takes.
    pub need: Need,
    /// Whether it takes a job's token, rather than any other.
    pub is_for_job: bool,
}

pub(super) struct Admission {
    tokens: Tokens,
    throttle: Throttle,
    budget: Arc<Budget>,
    waiting: Semaphore,
}

impl Admission {
    pub fn new(options: &Options) -> Result<Self> {
        let AdmissionOptions {
            max_calls,
            max_bytes,
            max_memory,
            ..
        } = options.admission;
        Ok(Self {
            tokens: Tokens::new(options)?,
            throttle: Throttle::new(max_calls, max_bytes),
            budget: Budget::new(max_memory),
            waiting: Semaphore::new(WAITING),
        })
    }
}

/// A request that was let in. It is in the audit log once its store is dropped.
pub(super) struct Visit {
    record: Mutex<Record>,
    claim: Claim,
    identity: Arc<Identity>,
}

impl Gateway {
    /// The store for one request, which acts as its caller.
    pub async fn admit(self: &Arc<Self>, knock: Knock<'_>) -> Result<Arc<Store>> {
        let mut record = Record::new(knock.operation);
        let recognized = async {
            let rings = self.rings_for(&knock).await?;
            let (caller, identity) = self.recognize(&knock, &mut record).await?;
            Ok::<_, Error>((rings, Arc::new(caller), identity))
        };
        let (rings, caller, identity) = match recognized.await {
            Ok(recognized) => recognized,
            Err(error) => {
                record.end(Some(error.kind()));
                self.audit.add(UNATTRIBUTED, &record);
                return Err(error);
            }
        };
        // No account's load may keep an administrator from doing something about it.
        let is_exempt = caller.role() == Role::Administrator && !knock.need.is_inside();
        let claim = self
            .admission
            .budget
            .claim(&caller.account, is_exempt || knock.need == Need::Renew)?;
        if !is_exempt {
            self.admission
                .throttle
                .admit(&self.peers.map(), &caller.account, knock.need)?;
        }
        let visit = Some(Visit {
            record: Mutex::new(record),
            claim,
            identity,
        });
        let store = Store {
            gateway: self.clone(),
            rings: rings.on_behalf_of(caller.clone()),
            caller,
            visit,
        };
        if store.caller.role() < knock.need.role() {
            store.end(Some(ErrorKind::PermissionDenied));
            let user = &store.caller.user;
            let role = store.caller.role().name();
            return Err(Error::denied(format!(
                "permission denied: {} needs the role {}, and {user} has the role {role}",
                knock.operation,
                knock.need.role().name()
            )));
        }
        Ok(Arc::new(store))
    }

    /// The same for a client that would not come again, so it waits here while there is room for that.
    pub async fn admit_patiently(self: &Arc<Self>, knock: Knock<'_>) -> Result<Arc<Store>> {
        match self.admit(knock).await {
            Err(error) if error.is_transient() => {
                let pause = error.retry_after().unwrap_or_default();
                let _place = self.admission.waiting.try_acquire().map_err(|_| error)?;
                tokio::time::sleep(pause).await;
                patiently(|| self.admit(knock)).await
            }
            outcome => outcome,
        }
    }

    /// Whether no request is under way, or waits for its turn.
    pub(crate) fn is_idle(&self) -> bool {
        self.admission.budget.is_unused() && self.admission.waiting.available_permits() == WAITING
    }

    /// A read-only gateway needs an index before it can tell who the caller is.
    async fn rings_for(&self, knock: &Knock<'_>) -> Result<Arc<Rings>> {
        let (Some(mirror), Some(credential)) = (&self.mirror, knock.credential) else {
            return Ok(self.rings.clone());
        };
        if knock.is_for_job
            || !(matches!(knock.need, Need::Look | Need::Read)
                || knock.operation == "GetToolCredentials")
        {
            return Err(read_only(&format!("{} needs the cluster", knock.operation)));
        }
        Box::pin(self.consult_index(mirror, knock.account.unwrap_or(&self.home_of(credential)?)))
            .await
    }

    /// The caller, if they have any role in the account that they ask for, and what their credential says.
    async fn recognize(
        &self,
        knock: &Knock<'_>,
        record: &mut Record,
    ) -> Result<(Caller, Arc<Identity>)> {
        let credential = knock
            .credential
            .ok_or_else(|| Error::unauthenticated("the request has no token"))?;
        let (identity, bound_to) = self.identify(credential).await?;
        let Identity { user, groups, .. } = &*identity;
        record.identify(user, identity.token_id());
        if identity.job.is_some() != knock.is_for_job {
            let kind = if knock.is_for_job {
                "a job's"
            } else {
                "a user's"
            };
            return Err(Error::denied(format!(
                "permission denied: {} needs {kind} token",
                knock.operation
            )));
        }

        let map = self.peers.map();
        let account = bound_to
            .as_deref()
            .or(knock.account)
            .unwrap_or(identity.home());
        names::check_account(account)?;
        let role = match identity.role_in(&map, names::DEFAULT_ACCOUNT) {
            Ok(Role::Administrator) if !knock.need.is_inside() => Role::Administrator,
            Err(revoked) if identity.token_id().is_some() => return Err(revoked),
            _ => identity.role_in(&map, account)?,
        };
        if role == Role::Unspecified {
            return Err(Error::denied(format!(
                "permission denied: {user} has no role in the account {account}"
            )));
        }
        if map.account(account).is_none() {
            return Err(if account == names::DEFAULT_ACCOUNT {
                super::starting()
            } else {
                Error::new(
                    ErrorKind::NotFound,
                    format!("there is no account {account}"),
                )
            });
        }
        let caller = Caller {
            account: account.into(),
            user: user.clone(),
            groups: groups.clone(),
            role: role.into(),
        };
        Ok((caller, identity))
    }
}

impl Store {
    /// A path of the request, in the caller's account.
    pub fn path(&self, text: &str) -> Result<Path> {
        let path = Path::parse(text)?.in_account(&self.caller.account);
        self.note(|record| record.add_path(&path));
        Ok(path)
    }

    /// Who the request is from.
    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    /// The id by which the cluster knows the request.
    pub fn request_id(&self, bytes: &[u8]) -> Result<RequestId> {
        Ok(RequestId::parse(bytes)?.of_user(&self.caller.account, &self.caller.user))
    }

    pub(super) fn job_id(&self) -> Result<u64> {
        self.visit
            .as_ref()
            .and_then(|visit| visit.identity.job)
            .ok_or_else(|| Error::internal("the request is of no job"))
    }

    /// Notes that the request needs so much memory, unless there is not that much.
    pub fn reserve(&self, bytes: usize) -> Result<()> {
        self.visit
            .as_ref()
            .map_or(Ok(()), |visit| visit.claim.grow_to(bytes))
    }

    /// For memory that the request needs only for a while.
    pub(super) fn claim(&self) -> Result<Claim> {
        self.admission.budget.claim(&self.caller.account, false)
    }

    /// For `bytes` that outlast the request.
    pub fn claim_for(&self, bytes: usize) -> Result<Claim> {
        self.claim()
            .and_then(|claim| claim.grow_to(bytes).map(|()| claim))
    }

    /// Waits for the turn of one more change that the request makes.
    pub async fn count_change(&self) -> Result<()> {
        patiently(|| {
            std::future::ready(self.admission.throttle.admit(
                &self.peers.map(),
                &self.caller.account,
                Need::Change,
            ))
        })
        .await
    }

    /// For an upload, which its client can draw out for as long as it likes.
    pub(super) fn require_still_admitted(&self) -> Result<()> {
        let Some(Visit { identity, .. }) = &self.visit else {
            return Ok(());
        };
        identity.require_unexpired()?;
        if identity.role_in(&self.peers.map(), &self.caller.account)? >= Need::Write.role() {
            Ok(())
        } else {
            Err(Error::denied(
                "permission denied: the role to write was withdrawn",
            ))
        }
    }

    /// Notes how the request has ended, as far as is known: with an error of this kind, or well.
    pub fn end(&self, failure: Option<ErrorKind>) {
        self.note(|record| record.end(failure));
    }

    /// Tells the audit log what the request is about besides paths. It must hold no secret.
    pub fn detail(&self, detail: String) {
        self.note(|record| record.set_detail(detail));
    }

    fn note(&self, change: impl FnOnce(&mut Record)) {
        if let Some(visit) = &self.visit {
            change(&mut visit.record.lock());
        }
    }

    /// Counts bytes of files against the caller's account.
    pub(super) fn charge(&self, direction: Direction, bytes: usize) {
        self.admission
            .throttle
            .charge(&self.caller.account, direction, bytes);
    }

    /// For a stream, which waits in the same line as the calls that were refused.
    pub(super) async fn until_turn(&self, direction: Direction) {
        while let Some(delay) = self
            .admission
            .throttle
            .delay_of_stream(&self.caller.account, direction)
        {
            tokio::time::sleep(delay).await;
        }
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.note(|record| self.audit.add(&self.caller.account, record));
    }
}
