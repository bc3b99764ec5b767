# Spark standalone, beside kubernetes.yaml. A job uses it with --master spark://sojourn-spark:7077.
apiVersion: v1
kind: Service
metadata: {name: sojourn-spark}
spec:
  selector: {app: sojourn, role: spark-master}
  ports: [{name: spark, port: 7077}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: sojourn-spark-master}
spec:
  strategy: {type: Recreate}
  selector: {matchLabels: {app: sojourn, role: spark-master}}
  template:
    metadata: {labels: {app: sojourn, role: spark-master}}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch}
      enableServiceLinks: false  # a service called spark-master would set SPARK_MASTER_PORT, which Spark reads
      containers:
        - name: spark-master
          image: sojourn
          command: [spark-class, org.apache.spark.deploy.master.Master, --port, "7077"]
          readinessProbe: {tcpSocket: {port: 7077}}
          resources: {requests: {cpu: 250m, memory: 2Gi}, limits: {memory: 2Gi}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: sojourn-spark-worker}
spec:
  replicas: 2
  selector: {matchLabels: {app: sojourn, role: spark-worker}}
  template:
    metadata: {labels: {app: sojourn, role: spark-worker}}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch}
      enableServiceLinks: false  # a service called spark-master would set SPARK_MASTER_PORT, which Spark reads
      containers:
        - name: spark-worker
          image: sojourn
          command: [spark-class, org.apache.spark.deploy.worker.Worker, --cores, "2", --memory, 2g, --work-dir, /tmp/spark,
                    "spark://sojourn-spark:7077"]
          envFrom: [{secretRef: {name: sojourn-credentials, optional: true}}]
          resources: {requests: {cpu: "2", memory: 4Gi}, limits: {memory: 4Gi}}
          volumeMounts: [{name: data, mountPath: /data}]
      volumes: [{name: data, persistentVolumeClaim: {claimName: sojourn-data}}]
