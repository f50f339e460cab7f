/** All of Ceph but the syntax of its names, for those who meet such a name. */
export const loadRbd = () => import("./rbd.ts");
