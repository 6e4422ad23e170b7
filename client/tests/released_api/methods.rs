//! Every public method of the library's own types, with the types of its arguments and of its result.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures::stream::BoxStream;
use tarn_client::*;
use tokio::io::AsyncRead;

/// Programs spawn these futures.
fn sendable<F: Future + Send>(future: F) -> F {
    future
}

pub fn access_change_mode(mode: impl Into<String>) -> AccessChange {
    AccessChange::mode(mode)
}

pub fn access_change_owner(user: Option<&str>, group: Option<&str>) -> AccessChange {
    AccessChange::owner(user, group)
}

pub fn access_change_modify_acl(entries: Acl) -> AccessChange {
    AccessChange::modify_acl(entries)
}

pub fn access_change_remove_acl_entries(entries: Acl) -> AccessChange {
    AccessChange::remove_acl_entries(entries)
}

pub fn access_change_replace_acl(acl: Acl) -> AccessChange {
    AccessChange::replace_acl(acl)
}

pub fn access_change_remove_default_acl() -> AccessChange {
    AccessChange::remove_default_acl()
}

pub fn access_change_remove_acl() -> AccessChange {
    AccessChange::remove_acl()
}

pub async fn client_set_access(this: &Client, path: &str, change: &AccessChange) -> Result<()> {
    sendable(this.set_access(path, change)).await
}

pub async fn client_set_access_below(
    this: &Client,
    path: &str,
    change: &AccessChange,
    resume_after: Option<&str>,
    on_progress: impl FnMut(&AccessProgress) + Send,
) -> Result<AccessProgress> {
    sendable(this.set_access_below(path, change, resume_after, on_progress)).await
}

pub fn new_account_named(name: &str) -> NewAccount {
    NewAccount::named(name)
}

pub fn new_account_owner(this: NewAccount, user: &str) -> NewAccount {
    this.owner(user)
}

pub fn new_account_vault_key(this: NewAccount, name: &str) -> NewAccount {
    this.vault_key(name)
}

pub fn new_token_for_user(user: &str) -> NewToken {
    NewToken::for_user(user)
}

pub fn new_token_groups(
    this: NewToken,
    groups: impl IntoIterator<Item = impl Into<String>>,
) -> NewToken {
    this.groups(groups)
}

pub fn new_token_role(this: NewToken, role: Role) -> NewToken {
    this.role(role)
}

pub fn new_token_valid_for(this: NewToken, life: Duration) -> NewToken {
    this.valid_for(life)
}

pub fn client_accounts(this: &Client) -> Accounts<'_> {
    this.accounts()
}

pub async fn accounts_create(this: &Accounts<'_>, account: NewAccount) -> Result<()> {
    sendable(this.create(account)).await
}

pub async fn accounts_list(this: &Accounts<'_>) -> Result<Vec<Account>> {
    sendable(this.list()).await
}

pub async fn accounts_status(this: &Accounts<'_>) -> Result<AccountStatus> {
    sendable(this.status()).await
}

pub async fn accounts_set_quota(this: &Accounts<'_>, quota: Quota) -> Result<()> {
    sendable(this.set_quota(quota)).await
}

pub async fn accounts_set_role(
    this: &Accounts<'_>,
    principal: &str,
    role: Option<Role>,
) -> Result<()> {
    sendable(this.set_role(principal, role)).await
}

pub async fn accounts_create_token(this: &Accounts<'_>, token: NewToken) -> Result<String> {
    sendable(this.create_token(token)).await
}

pub async fn accounts_tool_credentials(this: &Accounts<'_>) -> Result<ToolCredentials> {
    sendable(this.tool_credentials()).await
}

pub async fn accounts_tool_credentials_for(
    this: &Accounts<'_>,
    life: Duration,
) -> Result<ToolCredentials> {
    sendable(this.tool_credentials_for(life)).await
}

pub async fn accounts_revoke_token(this: &Accounts<'_>, token: &str) -> Result<()> {
    sendable(this.revoke_token(token)).await
}

pub async fn accounts_revoke_user(this: &Accounts<'_>, user: &str) -> Result<()> {
    sendable(this.revoke_user(user)).await
}

pub async fn accounts_rotate_signing_key(this: &Accounts<'_>, retire_old: bool) -> Result<()> {
    sendable(this.rotate_signing_key(retire_old)).await
}

pub async fn accounts_rotate_data_key(this: &Accounts<'_>) -> Result<()> {
    sendable(this.rotate_data_key()).await
}

pub async fn accounts_rotate_master_key(
    this: &Accounts<'_>,
    vault_key: Option<&str>,
    retire_old: bool,
) -> Result<()> {
    sendable(this.rotate_master_key(vault_key, retire_old)).await
}

pub async fn accounts_destroy_master_key(this: &Accounts<'_>) -> Result<()> {
    sendable(this.destroy_master_key()).await
}

pub async fn accounts_empty_trash(this: &Accounts<'_>) -> Result<()> {
    sendable(this.empty_trash()).await
}

pub async fn accounts_audit(
    this: &Accounts<'_>,
    since: SystemTime,
) -> Result<BoxStream<'static, Result<AuditLine>>> {
    sendable(this.audit(since)).await
}

pub async fn client_status(this: &Client) -> Result<ClusterStatus> {
    sendable(this.status()).await
}

pub async fn client_usage(this: &Client) -> Result<Usage> {
    sendable(this.usage()).await
}

pub async fn client_check(this: &Client, path: &str, deep: bool) -> Result<Health> {
    sendable(this.check(path, deep)).await
}

pub fn client_admin(this: &Client) -> Admin<'_> {
    this.admin()
}

pub async fn admin_drain(this: &Admin<'_>, node: &str) -> Result<()> {
    sendable(this.drain(node)).await
}

pub async fn admin_undrain(this: &Admin<'_>, node: &str) -> Result<()> {
    sendable(this.undrain(node)).await
}

pub async fn admin_remove(this: &Admin<'_>, node: &str) -> Result<()> {
    sendable(this.remove(node)).await
}

pub async fn admin_add_member(this: &Admin<'_>, ring: Option<u32>, node: &str) -> Result<()> {
    sendable(this.add_member(ring, node)).await
}

pub async fn admin_remove_member(this: &Admin<'_>, ring: Option<u32>, node: &str) -> Result<()> {
    sendable(this.remove_member(ring, node)).await
}

pub async fn admin_rebalance(this: &Admin<'_>, on: bool) -> Result<()> {
    sendable(this.rebalance(on)).await
}

pub async fn admin_add_ring(this: &Admin<'_>, service: &str, members: Option<u32>) -> Result<u32> {
    sendable(this.add_ring(service, members)).await
}

pub async fn admin_custody(this: &Admin<'_>, path: &str) -> Result<Custody> {
    sendable(this.custody(path)).await
}

pub async fn admin_move_region(
    this: &Admin<'_>,
    folder: &str,
    names: Range<&str>,
    ring: u32,
) -> Result<u64> {
    sendable(this.move_region(folder, names, ring)).await
}

pub async fn admin_move_extents(
    this: &Admin<'_>,
    path: &str,
    bytes: Range<u64>,
    ring: u32,
) -> Result<u64> {
    sendable(this.move_extents(path, bytes, ring)).await
}

pub async fn admin_pause_balancer(this: &Admin<'_>, paused: bool) -> Result<()> {
    sendable(this.pause_balancer(paused)).await
}

pub async fn admin_plan_balance(this: &Admin<'_>) -> Result<Option<PlannedMove>> {
    sendable(this.plan_balance()).await
}

pub async fn admin_pause_collector(this: &Admin<'_>, paused: bool) -> Result<()> {
    sendable(this.pause_collector(paused)).await
}

pub async fn admin_purge(this: &Admin<'_>) -> Result<()> {
    sendable(this.purge()).await
}

pub async fn admin_backup(
    this: &Admin<'_>,
    keep: Duration,
) -> Result<(BackupHeader, BoxStream<'static, Result<BackupRows>>)> {
    sendable(this.backup(keep)).await
}

pub async fn admin_release_backup(this: &Admin<'_>, id: u64) -> Result<()> {
    sendable(this.release_backup(id)).await
}

pub async fn client_append(
    this: &Client,
    path: &str,
    data: impl Into<Bytes> + Send,
) -> Result<u64> {
    sendable(this.append(path, data)).await
}

pub async fn client_append_at(
    this: &Client,
    path: &str,
    offset: u64,
    data: impl Into<Bytes> + Send,
) -> Result<()> {
    sendable(this.append_at(path, offset, data)).await
}

pub fn client_appender(this: &Client, path: &str) -> Result<Appender> {
    this.appender(path)
}

pub fn appender_create(this: Appender, create: bool) -> Appender {
    this.create(create)
}

pub async fn appender_append(this: &mut Appender, data: impl Into<Bytes> + Send) -> Result<u64> {
    sendable(this.append(data)).await
}

pub async fn appender_append_at(
    this: &mut Appender,
    offset: u64,
    data: impl Into<Bytes> + Send,
) -> Result<()> {
    sendable(this.append_at(offset, data)).await
}

pub fn config_new(gateways: impl IntoIterator<Item = impl Into<String>>) -> Config {
    Config::new(gateways)
}

pub fn config_gateways(this: &Config) -> &[String] {
    this.gateways()
}

pub fn config_expose_token(this: &Config) -> &str {
    this.expose_token()
}

pub fn config_authorities(this: &Config) -> Option<&Path> {
    this.authorities()
}

pub fn config_load(file: impl AsRef<Path>) -> Result<Config> {
    Config::load(file)
}

pub fn config_discover() -> Result<Config> {
    Config::discover()
}

pub fn config_with_environment(this: Config) -> Config {
    this.with_environment()
}

pub fn config_default_folder() -> Option<PathBuf> {
    Config::default_folder()
}

pub fn config_token(this: Config, token: impl Into<String>) -> Config {
    this.token(token)
}

pub fn config_account(this: Config, account: impl Into<String>) -> Config {
    this.account(account)
}

pub fn config_ca_file(this: Config, file: impl Into<PathBuf>) -> Config {
    this.ca_file(file)
}

pub fn config_allow_plaintext(this: Config, allow_plaintext: bool) -> Config {
    this.allow_plaintext(allow_plaintext)
}

pub fn config_host(this: Config, host: impl Into<String>) -> Config {
    this.host(host)
}

pub fn config_retry_for(this: Config, patience: Duration) -> Config {
    this.retry_for(patience)
}

pub fn config_ping_timeout(this: Config, timeout: Duration) -> Config {
    this.ping_timeout(timeout)
}

pub async fn client_start_job(this: &Client, timeout: Duration) -> Result<String> {
    sendable(this.start_job(timeout)).await
}

pub fn client_job(this: &Client, token: Option<&str>) -> Result<JobClient> {
    this.job(token)
}

pub async fn job_client_status(this: &JobClient) -> Result<Job> {
    sendable(this.status()).await
}

pub async fn job_client_finish(this: &JobClient, succeeded: bool) -> Result<Job> {
    sendable(this.finish(succeeded)).await
}

pub async fn job_client_write(
    this: &JobClient,
    name: &str,
    source: impl AsyncRead + Unpin + Send,
) -> Result<TransientFile> {
    sendable(this.write(name, source)).await
}

pub async fn job_client_locate(
    this: &JobClient,
    name: &str,
    node: Option<&str>,
) -> Result<TransientFile> {
    sendable(this.locate(name, node)).await
}

pub fn job_client_read(
    this: &JobClient,
    name: &str,
    file: &TransientFile,
    range: Range<u64>,
) -> BoxStream<'static, Result<Bytes>> {
    this.read(name, file, range)
}

pub async fn client_connect(config: Config) -> Result<Client> {
    sendable(Client::connect(config)).await
}

pub fn client_beside(this: &Client, replica: &Replica) -> Client {
    this.beside(replica)
}

pub fn client_in_account(this: &Client, account: &str) -> Result<Client> {
    this.in_account(account)
}

pub fn client_set_token(this: &Client, token: &str) -> Result<()> {
    this.set_token(token)
}

pub async fn client_locate(this: &Client, path: &str) -> Result<Located> {
    sendable(this.locate(path)).await
}

pub fn client_locate_folder(this: &Client, path: &str) -> BoxStream<'static, Result<Located>> {
    this.locate_folder(path)
}

pub fn located_entry(this: &Located) -> &Entry {
    this.entry()
}

pub fn located_extents(this: &Located) -> BoxStream<'static, Result<Extent>> {
    this.extents()
}

pub async fn client_make_folder(this: &Client, path: &str) -> Result<()> {
    sendable(this.make_folder(path)).await
}

pub async fn client_make_folders(this: &Client, path: &str) -> Result<()> {
    sendable(this.make_folders(path)).await
}

pub async fn client_make_folder_with_mode(
    this: &Client,
    path: &str,
    mode: u32,
    parents: bool,
) -> Result<()> {
    sendable(this.make_folder_with_mode(path, mode, parents)).await
}

pub async fn client_stat(this: &Client, path: &str) -> Result<Entry> {
    sendable(this.stat(path)).await
}

pub async fn client_try_stat(this: &Client, path: &str) -> Result<Option<Entry>> {
    sendable(this.try_stat(path)).await
}

pub fn client_list(this: &Client, path: &str) -> BoxStream<'static, Result<Entry>> {
    this.list(path)
}

pub fn client_list_after(
    this: &Client,
    path: &str,
    after: &str,
) -> BoxStream<'static, Result<Entry>> {
    this.list_after(path, after)
}

pub async fn client_rename(this: &Client, source: &str, destination: &str) -> Result<()> {
    sendable(this.rename(source, destination)).await
}

pub async fn client_rename_over(this: &Client, source: &str, destination: &str) -> Result<()> {
    sendable(this.rename_over(source, destination)).await
}

pub async fn client_delete(this: &Client, path: &str) -> Result<()> {
    sendable(this.delete(path)).await
}

pub async fn client_delete_all(this: &Client, path: &str) -> Result<()> {
    sendable(this.delete_all(path)).await
}

pub async fn client_summarize(this: &Client, path: &str) -> Result<ContentSummary> {
    sendable(this.summarize(path)).await
}

pub async fn client_set_times(
    this: &Client,
    path: &str,
    modified: Option<SystemTime>,
    accessed: Option<SystemTime>,
) -> Result<()> {
    sendable(this.set_times(path, modified, accessed)).await
}

pub async fn client_attributes(this: &Client, path: &str) -> Result<BTreeMap<String, Bytes>> {
    sendable(this.attributes(path)).await
}

pub async fn client_set_attribute(
    this: &Client,
    path: &str,
    name: &str,
    value: impl Into<Bytes> + Send,
) -> Result<()> {
    sendable(this.set_attribute(path, name, value)).await
}

pub async fn client_remove_attribute(this: &Client, path: &str, name: &str) -> Result<()> {
    sendable(this.remove_attribute(path, name)).await
}

pub async fn client_concat(this: &Client, target: &str, sources: Vec<String>) -> Result<u64> {
    sendable(this.concat(target, sources)).await
}

pub async fn client_truncate(this: &Client, path: &str, length: u64) -> Result<()> {
    sendable(this.truncate(path, length)).await
}

pub async fn client_seal(this: &Client, path: &str) -> Result<()> {
    sendable(this.seal(path)).await
}

pub fn create_options_new() -> CreateOptions {
    CreateOptions::new()
}

pub fn create_options_parents(this: CreateOptions, parents: bool) -> CreateOptions {
    this.parents(parents)
}

pub fn create_options_overwrite(this: CreateOptions, overwrite: bool) -> CreateOptions {
    this.overwrite(overwrite)
}

pub fn create_options_mode(this: CreateOptions, mode: u32) -> CreateOptions {
    this.mode(mode)
}

pub fn create_options_if_version(this: CreateOptions, version: impl Into<String>) -> CreateOptions {
    this.if_version(version)
}

pub async fn staged_file_write_from(
    this: &mut StagedFile,
    source: impl AsyncRead + Unpin + Send,
) -> io::Result<u64> {
    sendable(this.write_from(source)).await
}

pub async fn client_put(
    this: &Client,
    path: &str,
    data: impl Into<Bytes> + Send,
    options: CreateOptions,
) -> Result<Entry> {
    sendable(this.put(path, data, options)).await
}

pub async fn client_put_from(
    this: &Client,
    path: &str,
    source: impl AsyncRead + Unpin + Send,
    options: CreateOptions,
) -> Result<Entry> {
    sendable(this.put_from(path, source, options)).await
}

pub async fn client_stage(this: &Client, path: &str) -> Result<StagedFile> {
    sendable(this.stage(path)).await
}

pub async fn client_publish(
    this: &Client,
    path: &str,
    parts: Vec<StagedFile>,
    options: CreateOptions,
) -> Result<Entry> {
    sendable(this.publish(path, parts, options)).await
}

pub async fn client_open(this: &Client, path: &str) -> Result<Reader> {
    sendable(this.open(path)).await
}

pub fn client_open_located(this: &Client, file: &Located) -> Reader {
    this.open_located(file)
}

pub async fn client_read(this: &Client, path: &str) -> Result<Bytes> {
    sendable(this.read(path)).await
}

pub fn reader_entry(this: &Reader) -> &Entry {
    this.entry()
}

pub fn reader_stats(this: &Reader) -> ReadStats {
    this.stats()
}

pub async fn reader_read_range(this: &Reader, range: Range<u64>) -> Result<Bytes> {
    sendable(this.read_range(range)).await
}

pub async fn reader_read_ranges(this: &Reader, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
    sendable(this.read_ranges(ranges)).await
}

pub fn reader_stream(this: &Reader, range: Range<u64>) -> BoxStream<'static, Result<Bytes>> {
    this.stream(range)
}

pub async fn client_put_secret(
    this: &Client,
    scope: &str,
    name: &str,
    value: impl Into<Bytes> + Send,
    readers: &[String],
) -> Result<()> {
    sendable(this.put_secret(scope, name, value, readers)).await
}

pub async fn client_secret(this: &Client, scope: &str, name: &str) -> Result<Bytes> {
    sendable(this.secret(scope, name)).await
}

pub async fn client_delete_secret(this: &Client, scope: &str, name: &str) -> Result<()> {
    sendable(this.delete_secret(scope, name)).await
}

pub fn client_list_secrets(this: &Client) -> BoxStream<'static, Result<Secret>> {
    this.list_secrets()
}

pub async fn client_set_tier(this: &Client, path: &str, policy: Option<TierPolicy>) -> Result<()> {
    sendable(this.set_tier(path, policy)).await
}

pub async fn client_tier(this: &Client, path: &str) -> Result<TierOfPath> {
    sendable(this.tier(path)).await
}

pub async fn client_summarize_tiers(this: &Client, path: &str) -> Result<TierSummary> {
    sendable(this.summarize_tiers(path)).await
}

pub async fn client_apply_tiers(this: &Client, path: &str) -> Result<TierProgress> {
    sendable(this.apply_tiers(path)).await
}

pub async fn client_prefetch(this: &Client, path: &str) -> Result<TierProgress> {
    sendable(this.prefetch(path)).await
}

pub async fn admin_add_remote(
    this: &Admin<'_>,
    remote: Remote,
    credentials: BTreeMap<String, String>,
) -> Result<u32> {
    sendable(this.add_remote(remote, credentials)).await
}

pub async fn admin_remotes(this: &Admin<'_>) -> Result<Vec<RemoteStatus>> {
    sendable(this.remotes()).await
}

pub async fn admin_set_remote_state(this: &Admin<'_>, id: u32, state: RemoteState) -> Result<()> {
    sendable(this.set_remote_state(id, state)).await
}

pub async fn admin_sweep_remotes(this: &Admin<'_>) -> Result<Swept> {
    sendable(this.sweep_remotes()).await
}

pub async fn admin_publish_index(this: &Admin<'_>) -> Result<Published> {
    sendable(this.publish_index()).await
}

pub async fn client_undelete(this: &Client, path: &str) -> Result<()> {
    sendable(this.undelete(path)).await
}

pub async fn client_undelete_to(this: &Client, path: &str, destination: &str) -> Result<()> {
    sendable(this.undelete_to(path, destination)).await
}

pub fn client_list_deleted(this: &Client) -> BoxStream<'static, Result<DeletedEntry>> {
    this.list_deleted()
}

pub async fn client_expire(this: &Client, path: &str, after: Option<Duration>) -> Result<()> {
    sendable(this.expire(path, after)).await
}

pub async fn client_create(this: &Client, path: &str, options: CreateOptions) -> Result<Writer> {
    sendable(this.create(path, options)).await
}

pub async fn client_open_writer(this: &Client, path: &str) -> Result<Writer> {
    sendable(this.open_writer(path)).await
}

pub fn writer_position(this: &Writer) -> u64 {
    this.position()
}

pub async fn writer_close(this: Writer) -> Result<()> {
    sendable(this.close()).await
}
