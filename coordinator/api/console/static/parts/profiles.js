// What a bucket's profile means for the cluster's key.

import { get } from "../api/admin.js";
import { count } from "../ui/format.js";

/** A sentence if `profile` would let fewer disks give the key back than it takes now. */
export async function lowerThreshold(profile) {
  const k = parseInt(profile, 10);
  const { disks_needed: needed } = await get("encryption");
  return (
    k > 0 &&
    k < needed &&
    `This lowers the encryption key's threshold for the whole cluster. Whoever has any ${count(k, "disk")} will have the key, where it now takes ${needed}.`
  );
}
