# A Dask scheduler and workers that share /data. Spark runs embedded beside the scheduler, unless a job names a --master.
#   kubectl apply -k deploy    (kustomization.yaml names the image)
#   kubectl exec deploy/sojourn-scheduler -- sojourn submit /data/job.toml --out /data/run --scheduler tcp://sojourn-scheduler:8786
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: sojourn-data}
spec:
  accessModes: [ReadWriteMany]
  resources: {requests: {storage: 100Gi}}
---
# A new volume is root's, and `fsGroup` changes that for few that many nodes share.
apiVersion: batch/v1
kind: Job
metadata: {name: sojourn-own-data}
spec:
  backoffLimit: 1
  activeDeadlineSeconds: 1800
  ttlSecondsAfterFinished: 300  # a Job cannot be changed, so it must be gone before another image is applied
  template:
    metadata: {labels: {app: sojourn, role: own-data}}
    spec:
      restartPolicy: Never
      securityContext: {runAsUser: 0}
      containers:
        - name: own-data
          image: sojourn
          command: [own-data.sh, sojourn, /data]
          resources: {requests: {cpu: 100m, memory: 64Mi}, limits: {memory: 64Mi}}
          volumeMounts: [{name: data, mountPath: /data}]
      volumes: [{name: data, persistentVolumeClaim: {claimName: sojourn-data}}]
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
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch}
      shareProcessNamespace: true  # so that the JVM of a killed job is reaped
      containers:
        - name: scheduler  # with each job's coordinator and Spark driver
          image: sojourn
          command: [dask, scheduler, --port, "8786", --no-dashboard]
          envFrom: [{secretRef: {name: sojourn-credentials, optional: true}}]
          readinessProbe: {tcpSocket: {port: 8786}}
          resources: {requests: {cpu: "2", memory: 8Gi}, limits: {memory: 8Gi}}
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
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch}
      containers:
        - name: worker
          image: sojourn
          command: [dask, worker, "tcp://sojourn-scheduler:8786", --nthreads, "1", --memory-limit, "0", --no-dashboard]
          envFrom: [{secretRef: {name: sojourn-credentials, optional: true}}]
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
---
# The executors of another Spark call the driver back, in the scheduler's pod or a night's, on the ports of
# spark/spark-defaults.conf. Spark on Kubernetes gives them this label. For executors elsewhere, add a
# namespaceSelector or an ipBlock.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: sojourn-spark-driver}
spec:
  podSelector:
    matchLabels: {app: sojourn}
    matchExpressions: [{key: role, operator: NotIn, values: [worker, spark-master, spark-worker]}]
  policyTypes: [Ingress]
  ingress:
    - from: [{podSelector: {matchLabels: {spark-role: executor}}}]
      ports: [{protocol: TCP, port: 7078, endPort: 7110}]
