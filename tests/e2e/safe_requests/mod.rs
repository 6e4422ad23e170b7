//! Requests that must harm nothing but what they name.

mod deep_trees;
mod doors;
mod failed_uploads;
mod hosts;
mod oversized;
mod races;
mod replacing;

/// Has a new naming ring hold the entries of `folder`.
async fn move_to_new_ring(client: &tarn_client::Client, folder: &str) {
    let admin = client.admin();
    let ring = admin.add_ring("naming", None).await.unwrap();
    admin.move_region(folder, "".."", ring).await.unwrap();
}
