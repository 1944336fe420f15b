# Once applied, this replaces the nodes on a weekend night whenever a new patch is three days old.
apiVersion: nodeimage.dev/v1alpha1
kind: NodeImageRollout
metadata:
  name: cluster
spec:
  nodeImageRef:
    name: workers
  windows:
    - {days: [Fri, Sat], startTime: "22:00", endTime: "02:00", timeZone: Europe/Berlin}
  progressDeadline: 2h
