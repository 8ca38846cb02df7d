# A pod is ready once its volume is a disk. Nothing here formats one: see docs/operations.md.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: raidpoly-node
spec:
  replicas: 6
  serviceName: raidpoly-nodes
  podManagementPolicy: Parallel
  # Kubernetes cannot tell when repair has written what a restarted node missed, so it must not
  # stop the next one by itself. To roll a change out, see Upgrade in docs/operations.md.
  updateStrategy: {type: OnDelete}
  selector:
    matchLabels: {app: raidpoly-node}
  template:
    metadata:
      labels: {app: raidpoly-node}
    spec:
      # Service links would set RAIDPOLY_PORT, among others.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      # Placement takes nodes to fail apart, so two must not share a machine.
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app: raidpoly-node}
      containers:
        - name: node
          image: raidpoly:1.1.0
          command: [raidpoly-node]
          env:
            - name: RAIDPOLY_NODE_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: RAIDPOLY_NODE_ADVERTISE
              value: http://$(RAIDPOLY_NODE_NAME).raidpoly-nodes:9450
            - {name: RAIDPOLY_NODE_COORDINATORS, value: "http://raidpoly-coordinators:9440"}
            - {name: RAIDPOLY_NODE_DISKS, value: /data}
            - name: RAIDPOLY_CLUSTER_ID
              valueFrom:
                secretKeyRef: {name: raidpoly, key: RAIDPOLY_CLUSTER_ID}
            # The pods have one template, so they share the cluster's secret.
            - name: RAIDPOLY_CLUSTER_SECRET
              valueFrom:
                secretKeyRef: {name: raidpoly, key: RAIDPOLY_CLUSTER_SECRET}
            - name: RAIDPOLY_NODE_METRICS_TOKEN
              valueFrom:
                secretKeyRef: {name: raidpoly, key: RAIDPOLY_METRICS_TOKEN}
          ports:
            - {name: http, containerPort: 9450}
          resources:
            requests: {cpu: 500m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          startupProbe:
            httpGet: {path: /_live, port: http}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /_live, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /_ready, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          volumeMounts:
            - {name: disk, mountPath: /data}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: scratch, emptyDir: {}}
  volumeClaimTemplates:
    - metadata:
        name: disk
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: raidpoly-nodes
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: raidpoly-node}
  ports:
    - {name: http, port: 9450, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: raidpoly-node
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: raidpoly-node}
