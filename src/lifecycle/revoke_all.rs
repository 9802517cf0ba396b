//! `revoke_all`: ends every token of a user or a client that comes from an earlier login.
//!
//! A token gives the time of its login in whole seconds, as those of earlier releases and of other
//! issuers do too. So the store gets a whole second that is still to come, and the answer waits until
//! that second has begun. Every login before the request is then earlier, and every login after the
//! answer is not.

use crate::{
    context::Context,
    error::{Code, Error},
    platform::AuditEvent,
    response::Reply,
    store::{Name, REVOCATION_MARGIN},
    time::Timestamp,
};

pub async fn revoke_all(context: Context<'_>) -> Result<Reply, Error> {
    let Context { endpoint, request, platform, .. } = context;
    if !context.authenticate_client().await?.can_revoke_all {
        return Err(
            Code::UnauthorizedClient.because("this client may not revoke all of a name's tokens")
        );
    }
    let (name, event) = match (request.get("username"), request.get("client")) {
        (Some(user), None) => (Name::user(user), AuditEvent::RevokedUser(user.into())),
        (None, Some(id)) => (
            Name::client(endpoint.realm.policy.as_deref(), id),
            AuditEvent::RevokedClient(id.into()),
        ),
        _ => return Err(Error::invalid_request("send either username or client")),
    };
    let now = platform.now();
    let second =
        (now + REVOCATION_MARGIN).seconds().ok_or_else(|| Error::internal("there is no clock"))?;
    let time = Timestamp::of_seconds(second + 1);
    let session = context.session(now).ok_or_else(|| Error::internal("there is no store"))?;
    session.revoke_before(name, time).await?;
    platform.report(event);
    platform.sleep(time.duration_since(platform.now().max(now)) + REVOCATION_MARGIN).await;
    Ok(Reply::private(200, b"{}".to_vec()))
}
