# Needs the Secret "raidpoly" and a PostgreSQL of your own. See docs/operations.md.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: raidpoly-coordinator
spec:
  replicas: 2
  selector:
    matchLabels: {app: raidpoly-coordinator}
  template:
    metadata:
      labels: {app: raidpoly-coordinator}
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
      terminationGracePeriodSeconds: 45
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: raidpoly-coordinator}
      containers:
        - name: coordinator
          image: raidpoly:1.1.0
          command: [raidpoly-coordinator]
          envFrom:
            - secretRef: {name: raidpoly}
          env:
            - {name: RAIDPOLY_SHUTDOWN_DELAY_SECONDS, value: "8"}
            # One for each core that is requested. By default it would count all of the machine's.
            - {name: RAIDPOLY_WORKERS, value: "1"}
          ports:
            - {name: http, containerPort: 9440}
          resources:
            requests: {cpu: "1", memory: 1536Mi}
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
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: scratch, emptyDir: {}}
---
# For clients.
apiVersion: v1
kind: Service
metadata:
  name: raidpoly
spec:
  selector: {app: raidpoly-coordinator}
  ports:
    - {name: http, port: 9440, targetPort: http}
---
# For nodes and operators. A coordinator that waits for a recovery is not ready, yet needs both.
apiVersion: v1
kind: Service
metadata:
  name: raidpoly-coordinators
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: raidpoly-coordinator}
  ports:
    - {name: http, port: 9440, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: raidpoly-coordinator
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: raidpoly-coordinator}
