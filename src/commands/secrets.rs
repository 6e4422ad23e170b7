//! `tarn secret`.

use std::io::Write;

use anyhow::Result;
use futures::TryStreamExt;
use serde_json::json;
use tarn_client::Client;
use tarn_proto::limits;

use super::input::read_secret;
use super::output::Output;
use crate::cli::SecretCommand;

pub async fn run(client: &Client, out: &mut Output, command: SecretCommand) -> Result<()> {
    match command {
        SecretCommand::Put { secret, readers } => {
            let value = read_secret(limits::SECRET_BYTES).await?;
            client
                .put_secret(&secret.scope, &secret.name, value, &readers)
                .await?
        }
        SecretCommand::Get(secret) => {
            out.write_all(&client.secret(&secret.scope, &secret.name).await?)?
        }
        SecretCommand::Rm(secret) => client.delete_secret(&secret.scope, &secret.name).await?,
        SecretCommand::Ls => {
            let secrets: Vec<_> = client.list_secrets().try_collect().await?;
            out.open_array("")?;
            for secret in secrets {
                let name = secret.name.unwrap_or_default();
                out.item(
                    || json!({"scope": name.scope, "name": name.name, "owner": secret.owner, "readers": secret.readers}),
                    || format!("{}\t{}\t{}\t{}", name.scope, name.name, secret.owner, secret.readers.join(",")),
                )?;
            }
            out.close_array("")?
        }
    }
    Ok(())
}
