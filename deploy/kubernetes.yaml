# A Dask scheduler and workers that share /data. Spark runs embedded beside the scheduler, unless a job names a --master.
#   kubectl apply -f deploy/kubernetes.yaml
#   kubectl exec deploy/sojourn-scheduler -- sojourn submit /data/job.toml --out /data/run --scheduler tcp://sojourn-scheduler:8786
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: sojourn-data}
spec:
  accessModes: [ReadWriteMany]
  resources: {requests: {storage: 100Gi}}
---
apiVersion: v1
kind: Service
metadata: {name: sojourn-scheduler}
spec:
  selector: {app: sojourn, role: scheduler}
  ports: [{name: dask, port: 8786}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: sojourn-scheduler}
spec:
  strategy: {type: Recreate}
  selector: {matchLabels: {app: sojourn, role: scheduler}}
  template:
    metadata: {labels: {app: sojourn, role: scheduler}}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
      containers:
        - name: scheduler
          image: sojourn
          command: [dask, scheduler, --port, "8786", --no-dashboard]
          readinessProbe: {tcpSocket: {port: 8786}}
          resources: {requests: {cpu: "2", memory: 8Gi}}
          volumeMounts: [{name: data, mountPath: /data}]
      volumes: [{name: data, persistentVolumeClaim: {claimName: sojourn-data}}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: sojourn-worker}
spec:
  replicas: 4
  selector: {matchLabels: {app: sojourn, role: worker}}
  template:
    metadata: {labels: {app: sojourn, role: worker}}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
      containers:
        - name: worker
          image: sojourn
          command: [dask, worker, "tcp://sojourn-scheduler:8786", --nthreads, "1", --memory-limit, "0", --no-dashboard]
          resources: {requests: {cpu: "1", memory: 4Gi}, limits: {memory: 4Gi}}
          volumeMounts: [{name: data, mountPath: /data}]
      volumes: [{name: data, persistentVolumeClaim: {claimName: sojourn-data}}]
---
# Whoever reaches Dask can run any code there, so only pods labelled app: sojourn may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: sojourn}
spec:
  podSelector: {matchLabels: {app: sojourn}}
  policyTypes: [Ingress]
  ingress: [{from: [{podSelector: {matchLabels: {app: sojourn}}}]}]
