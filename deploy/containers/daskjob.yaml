# For the Dask Kubernetes operator. Set the image and the s3:// URLs, create the secret
# `distkde-s3` with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, then: kubectl apply -f daskjob.yaml
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: distkde
spec:
  job:
    spec:
      # A restarted client resumes from the store.
      restartPolicy: OnFailure
      containers:
        - name: job
          image: &image distkde:local
          args:
            - distkde
            - run
            - s3://my-bucket/tiles
            - --output=s3://my-bucket/survey.zarr
            - --scheduler=tcp://distkde-scheduler:8786
          env:
            - name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT
              value: 300s
          envFrom: &credentials
            - secretRef:
                name: distkde-s3
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          containers:
            - name: worker
              image: *image
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 2GB]
              envFrom: *credentials
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: distkde
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
---
# Whoever reaches a scheduler can run code on it: admit only this job's pods and the operator.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: distkde
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: distkde
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: distkde
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
