AWSTemplateFormatVersion: "2010-09-09"
Transform: AWS::Serverless-2016-10-31
Description: threadgate, a gateway that gives LLM apps persistent threads and safe tools

Metadata:
  # The linter checks the empty defaults of SubnetIds and SecurityGroupIds, which InVpc keeps from use.
  cfn-lint: {config: {ignore_checks: [W1033]}}

Parameters:
  AllowHosts:
    Type: String
    Default: ""
    Description: Private hosts, *.suffixes and CIDRs that tools may reach, with commas between
  CorsOrigins:
    Type: String
    Default: "*"
    Description: Origins that may call from a browser, with commas between
  SubnetIds:
    Type: String
    Default: ""
    AllowedPattern: (subnet-[0-9a-f]+(,subnet-[0-9a-f]+)*)?
    ConstraintDescription: must be subnet ids with commas between and no spaces, or empty
    Description: Private subnets with a NAT route, for tools that call internal APIs. Empty for no VPC
  SecurityGroupIds:
    Type: String
    Default: ""
    AllowedPattern: (sg-[0-9a-f]+(,sg-[0-9a-f]+)*)?
    ConstraintDescription: must be security group ids with commas between and no spaces, or empty
    Description: The functions' security groups in those subnets
  EnableSearch:
    Type: String
    Default: "true"
    AllowedValues: ["true", "false"]
    Description: Needs S3 Vectors and Titan Text Embeddings V2 in this region. false leaves search out
  ThrottleRate:
    Type: Number
    Default: 100
    MinValue: 1
    Description: Requests a second that the API accepts on each route
  ThrottleBurst:
    Type: Number
    Default: 200
    MinValue: 1
    Description: Requests that it accepts in a burst
  RetentionDays:
    Type: Number
    Default: 30
    MinValue: 0
    Description: Days before a deleted thread is removed for good
  LogRetentionDays:
    Type: Number
    Default: 30
    AllowedValues: [1, 3, 7, 14, 30, 60, 90, 180, 365, 731, 1827, 3653]
    Description: Days for which logs are kept
  AlarmEmail:
    Type: String
    Default: ""
    Description: An address that alarms are sent to. Empty for none

Rules:
  SubnetsNeedSecurityGroups:
    RuleCondition: !Not [!Equals [!Ref SubnetIds, ""]]
    Assertions:
      - Assert: !Not [!Equals [!Ref SecurityGroupIds, ""]]
        AssertDescription: SubnetIds needs SecurityGroupIds as well

Conditions:
  InVpc: !Not [!Equals [!Ref SubnetIds, ""]]
  HasSearch: !Equals [!Ref EnableSearch, "true"]
  HasAlarmEmail: !Not [!Equals [!Ref AlarmEmail, ""]]

Globals:
  Function:
    Runtime: python3.13
    Architectures: [arm64]
    Handler: handler.handler
    Layers: [!Ref CoreLayer]
    MemorySize: 1024
    Timeout: 28 # API Gateway waits 29 s for a buffered reply
    LoggingConfig: {LogGroup: !Ref Logs}
    Environment:
      Variables:
        THREADGATE_STACK: !Ref AWS::StackName
        THREADGATE_TABLE: !Ref Table
        THREADGATE_BUCKET: !Ref Bucket
        THREADGATE_KMS_KEY: !GetAtt Key.Arn
        THREADGATE_MASTER_KEY_SECRET: !Ref MasterKeySecret
        THREADGATE_SETTINGS_SECRET: !Ref SettingsSecret
        THREADGATE_ALLOW_HOSTS: !Ref AllowHosts
        THREADGATE_CORS_ORIGINS: !Ref CorsOrigins
        THREADGATE_RETENTION_DAYS: !Ref RetentionDays
        THREADGATE_VECTOR_INDEX: !If [HasSearch, !GetAtt VectorIndex.IndexArn, ""]
        BEDROCK_REGION: !Ref AWS::Region
        THREADGATE_AWS_ENDPOINT: "" # for scripts/sam-local, which can set only what is declared

Resources:
  # Data

  Table:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      BillingMode: PAY_PER_REQUEST
      PointInTimeRecoverySpecification: {PointInTimeRecoveryEnabled: true}
      StreamSpecification: {StreamViewType: NEW_IMAGE} # costs nothing unless it is read
      TimeToLiveSpecification: {AttributeName: expires, Enabled: true}
      AttributeDefinitions:
        - {AttributeName: pk, AttributeType: S}
        - {AttributeName: sk, AttributeType: S}
        - {AttributeName: rank, AttributeType: S}
        - {AttributeName: by_account, AttributeType: S}
        - {AttributeName: by_key, AttributeType: S}
        - {AttributeName: by_user, AttributeType: S}
      KeySchema: [{AttributeName: pk, KeyType: HASH}, {AttributeName: sk, KeyType: RANGE}]
      GlobalSecondaryIndexes:
        - IndexName: by_account
          KeySchema: [{AttributeName: by_account, KeyType: HASH}, {AttributeName: rank, KeyType: RANGE}]
          Projection: {ProjectionType: KEYS_ONLY}
        - IndexName: by_key
          KeySchema: [{AttributeName: by_key, KeyType: HASH}, {AttributeName: rank, KeyType: RANGE}]
          Projection: {ProjectionType: KEYS_ONLY}
        - IndexName: by_user
          KeySchema: [{AttributeName: by_user, KeyType: HASH}, {AttributeName: rank, KeyType: RANGE}]
          Projection: {ProjectionType: KEYS_ONLY}

  Bucket:
    Type: AWS::S3::Bucket
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      BucketEncryption:
        ServerSideEncryptionConfiguration: [{ServerSideEncryptionByDefault: {SSEAlgorithm: AES256}}]
      PublicAccessBlockConfiguration:
        {BlockPublicAcls: true, BlockPublicPolicy: true, IgnorePublicAcls: true, RestrictPublicBuckets: true}

  BucketPolicy:
    Type: AWS::S3::BucketPolicy
    Properties:
      Bucket: !Ref Bucket
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Deny
            Principal: "*"
            Action: s3:*
            Resource: [!GetAtt Bucket.Arn, !Sub "${Bucket.Arn}/*"]
            Condition: {Bool: {aws:SecureTransport: "false"}}

  Key:
    Type: AWS::KMS::Key
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      Description: !Sub Wraps the keys of the secrets that ${AWS::StackName} stores
      EnableKeyRotation: true

  # Made from the table, so it is not retained.
  VectorBucket:
    Type: AWS::S3Vectors::VectorBucket
    Condition: HasSearch

  VectorIndex:
    Type: AWS::S3Vectors::Index
    Condition: HasSearch
    Properties:
      VectorBucketArn: !GetAtt VectorBucket.VectorBucketArn
      DataType: float32
      Dimension: 512
      DistanceMetric: cosine
      MetadataConfiguration: {NonFilterableMetadataKeys: [text, role, created_at]}

  MasterKeySecret:
    Type: AWS::SecretsManager::Secret
    Properties:
      Description: threadgate's master key
      GenerateSecretString: {PasswordLength: 64, ExcludePunctuation: true}

  # It has no value here, so no deployment can overwrite yours. Nor are the keys parameters: the guided
  # deployment takes no empty answer for a secret one.
  SettingsSecret:
    Type: AWS::SecretsManager::Secret
    Properties:
      Description: threadgate's provider keys, as a JSON object of environment variables

  # The API and its functions

  Api:
    Type: AWS::Serverless::Api
    Properties:
      Name: !Ref AWS::StackName
      StageName: prod
      # threadgate checks its own keys. Without some Auth here, the guided deployment asks about every route.
      Auth: {ApiKeyRequired: false}
      OpenApiVersion: 3.0.1 # without it, SAM adds a second stage
      EndpointConfiguration: {Type: REGIONAL} # an edge endpoint drops a stream that is idle for 30 s
      BinaryMediaTypes: ["*~1*"] # or else a body that is not UTF-8 would arrive altered
      MethodSettings:
        - ResourcePath: /*
          HttpMethod: "*"
          ThrottlingRateLimit: !Ref ThrottleRate
          ThrottlingBurstLimit: !Ref ThrottleBurst
      # API Gateway's own errors, in the gateway's shape and readable from a browser.
      GatewayResponses:
        DEFAULT_4XX:
          ResponseParameters: {Headers: {Access-Control-Allow-Origin: "'*'"}}
          ResponseTemplates:
            application/json: '{"type":"error","error":{"type":"invalid_request_error","message":$context.error.messageString}}'
        DEFAULT_5XX:
          ResponseParameters: {Headers: {Access-Control-Allow-Origin: "'*'"}}
          ResponseTemplates:
            application/json: '{"type":"error","error":{"type":"api_error","message":$context.error.messageString}}'
        THROTTLED:
          ResponseParameters: {Headers: {Access-Control-Allow-Origin: "'*'"}}
          ResponseTemplates:
            application/json: '{"type":"error","error":{"type":"rate_limit_error","message":"The gateway is over its ThrottleRate. Try again shortly."}}'
        REQUEST_TOO_LARGE:
          ResponseParameters: {Headers: {Access-Control-Allow-Origin: "'*'"}}
          ResponseTemplates:
            application/json: '{"type":"error","error":{"type":"request_too_large","message":"On AWS, a body can be at most 4.4 MiB."}}'

  CoreLayer:
    Type: AWS::Serverless::LayerVersion
    Metadata: {BuildMethod: makefile, BuildArchitecture: arm64, WorkingDirectory: .}
    Properties:
      LayerName: !Sub ${AWS::StackName}-core
      ContentUri: layers/core
      CompatibleRuntimes: [python3.13]
      CompatibleArchitectures: [arm64]
      RetentionPolicy: Delete

  # Gets every request that no other function claims.
  ToolsFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/tools
      Role: !GetAtt ToolsRole.Arn
      VpcConfig: !If
        - InVpc
        - {SubnetIds: !Split [",", !Ref SubnetIds], SecurityGroupIds: !Split [",", !Ref SecurityGroupIds]}
        - !Ref AWS::NoValue
      Events:
        GetRoot: {Type: Api, Properties: {RestApiId: !Ref Api, Method: GET, Path: /}}
        OptionsRoot: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: /}}
        Get: {Type: Api, Properties: {RestApiId: !Ref Api, Method: GET, Path: "/{proxy+}"}}
        Head: {Type: Api, Properties: {RestApiId: !Ref Api, Method: HEAD, Path: "/{proxy+}"}}
        Post: {Type: Api, Properties: {RestApiId: !Ref Api, Method: POST, Path: "/{proxy+}"}}
        Put: {Type: Api, Properties: {RestApiId: !Ref Api, Method: PUT, Path: "/{proxy+}"}}
        Patch: {Type: Api, Properties: {RestApiId: !Ref Api, Method: PATCH, Path: "/{proxy+}"}}
        Delete: {Type: Api, Properties: {RestApiId: !Ref Api, Method: DELETE, Path: "/{proxy+}"}}
        Options: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: "/{proxy+}"}}
        # Preflights, here since a function's policy has room for only about 50 events.
        OptionsToolSearch: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: /v1/tools/search}}
        OptionsToolSchemas: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: /v1/tools/schemas}}
        OptionsToolCalls: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: /v1/tools/execute}}
        OptionsMessage: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: /v1/messages}}
        OptionsTokenCount: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: /v1/messages/count_tokens}}
        OptionsCompletion: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: /v1/chat/completions}}
        OptionsResponses: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: /v1/responses}}
        OptionsResponse: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: "/v1/responses/{proxy+}"}}
        OptionsConversations: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: /v1/conversations}}
        OptionsConversation: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: "/v1/conversations/{proxy+}"}}
        OptionsUi: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: "/v1/ui/{proxy+}"}}
        OptionsMcp: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: "/v1/mcp/{agent}"}}
        OptionsModel: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: "/v1/models/{proxy+}"}}
        OptionsCatalog: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: /v1/catalog}}

  # Gets whatever else is under /v1/threads, and answers the preflights of its own and dispatch's paths.
  ThreadsFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/threads
      Role: !GetAtt ThreadsRole.Arn
      Events:
        GetThreads: {Type: Api, Properties: {RestApiId: !Ref Api, Method: GET, Path: /v1/threads}}
        PostThreads: {Type: Api, Properties: {RestApiId: !Ref Api, Method: POST, Path: /v1/threads}}
        OptionsThreads: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: /v1/threads}}
        GetThread: {Type: Api, Properties: {RestApiId: !Ref Api, Method: GET, Path: "/v1/threads/{id}"}}
        PatchThread: {Type: Api, Properties: {RestApiId: !Ref Api, Method: PATCH, Path: "/v1/threads/{id}"}}
        DeleteThread: {Type: Api, Properties: {RestApiId: !Ref Api, Method: DELETE, Path: "/v1/threads/{id}"}}
        OptionsThread: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: "/v1/threads/{id}"}}
        GetBelow: {Type: Api, Properties: {RestApiId: !Ref Api, Method: GET, Path: "/v1/threads/{id}/{proxy+}"}}
        PostBelow: {Type: Api, Properties: {RestApiId: !Ref Api, Method: POST, Path: "/v1/threads/{id}/{proxy+}"}}
        OptionsBelow: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: "/v1/threads/{id}/{proxy+}"}}
        GetSearch: {Type: Api, Properties: {RestApiId: !Ref Api, Method: GET, Path: /v1/search}}
        OptionsSearch: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: /v1/search}}
        GetModels: {Type: Api, Properties: {RestApiId: !Ref Api, Method: GET, Path: /v1/models}}
        GetModel: {Type: Api, Properties: {RestApiId: !Ref Api, Method: GET, Path: "/v1/models/{proxy+}"}}
        GetCatalog: {Type: Api, Properties: {RestApiId: !Ref Api, Method: GET, Path: /v1/catalog}}
        OptionsModels: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: /v1/models}}
        GetMessages: {Type: Api, Properties: {RestApiId: !Ref Api, Method: GET, Path: "/v1/threads/{id}/messages"}}
        OptionsRow: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: "/v1/threads/{id}/messages/{seq}"}}
        OptionsMessages: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: "/v1/threads/{id}/messages"}}
        OptionsFork: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: "/v1/threads/{id}/fork"}}
        OptionsApproval: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: "/v1/threads/{id}/approvals/{call}"}}
        OptionsToolResult: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: "/v1/threads/{id}/tool-results/{call}"}}
        OptionsStream: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: "/v1/threads/{id}/stream"}}
        OptionsToolTest: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: "/v1/tools/{id}/test"}}
        OptionsResult: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: /v1/results/resolve}}
        OptionsApprovals: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: /v1/approvals}}
        OptionsEndUser: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: "/v1/end-users/{proxy+}"}}
        OptionsFile: {Type: Api, Properties: {RestApiId: !Ref Api, Method: OPTIONS, Path: "/v1/files/{id}"}}

  # Streams every reply, so each of its events needs both the transfer mode and the timeout.
  DispatchFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/dispatch
      Role: !GetAtt DispatchRole.Arn
      Timeout: 880 # with a cold start, still within API Gateway's 900 s
      Environment:
        Variables: {AWS_LAMBDA_EXEC_WRAPPER: /opt/stream}
      VpcConfig: !If
        - InVpc
        - {SubnetIds: !Split [",", !Ref SubnetIds], SecurityGroupIds: !Split [",", !Ref SecurityGroupIds]}
        - !Ref AWS::NoValue
      Events:
        GetRow:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: GET, Path: "/v1/threads/{id}/messages/{seq}",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        PostMessages:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: POST, Path: "/v1/threads/{id}/messages",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        PostApproval:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: POST, Path: "/v1/threads/{id}/approvals/{call}",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        PostFork:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: POST, Path: "/v1/threads/{id}/fork",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        PostToolResult:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: POST, Path: "/v1/threads/{id}/tool-results/{call}",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        GetStream:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: GET, Path: "/v1/threads/{id}/stream",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        PostToolTest:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: POST, Path: "/v1/tools/{id}/test",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        GetResult:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: GET, Path: /v1/results/resolve,
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        GetFile:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: GET, Path: "/v1/files/{id}",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        GetApprovals:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: GET, Path: /v1/approvals,
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        DeleteEndUser:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: DELETE, Path: "/v1/end-users/{proxy+}",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        PostToolSearch:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: POST, Path: /v1/tools/search,
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        PostToolSchemas:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: POST, Path: /v1/tools/schemas,
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        PostToolCalls:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: POST, Path: /v1/tools/execute,
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        PostMessage:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: POST, Path: /v1/messages,
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        PostTokenCount:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: POST, Path: /v1/messages/count_tokens,
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        PostCompletion:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: POST, Path: /v1/chat/completions,
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        PostResponses:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: POST, Path: /v1/responses,
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        GetResponse:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: GET, Path: "/v1/responses/{proxy+}",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        PostResponse:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: POST, Path: "/v1/responses/{proxy+}",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        DeleteResponse:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: DELETE, Path: "/v1/responses/{proxy+}",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        PostConversations:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: POST, Path: /v1/conversations,
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        GetConversation:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: GET, Path: "/v1/conversations/{proxy+}",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        PostConversation:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: POST, Path: "/v1/conversations/{proxy+}",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        DeleteConversation:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: DELETE, Path: "/v1/conversations/{proxy+}",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        GetUi:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: GET, Path: "/v1/ui/{proxy+}",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        PostUi:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: POST, Path: "/v1/ui/{proxy+}",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        GetMcp:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: GET, Path: "/v1/mcp/{agent}",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}
        PostMcp:
          Type: Api
          Properties: {RestApiId: !Ref Api, Method: POST, Path: "/v1/mcp/{agent}",
            ResponseTransferMode: RESPONSE_STREAM, TimeoutInMillis: 900000}

  SweeperFunction:
    Type: AWS::Serverless::Function
    Properties:
      CodeUri: functions/sweeper
      Role: !GetAtt SweeperRole.Arn
      MemorySize: 512
      Timeout: 900
      Events:
        Hourly: {Type: Schedule, Properties: {Schedule: rate(1 hour)}}

  IndexerFunction:
    Type: AWS::Serverless::Function
    Condition: HasSearch
    Properties:
      CodeUri: functions/indexer
      Role: !GetAtt IndexerRole.Arn
      MemorySize: 512
      Timeout: 900 # for an imported thread, or a reindex
      Events:
        Changes:
          Type: DynamoDB
          Properties:
            Stream: !GetAtt Table.StreamArn
            StartingPosition: TRIM_HORIZON # LATEST can miss what is written while the mapping starts
            BatchSize: 25
            MaximumBatchingWindowInSeconds: 1
            FunctionResponseTypes: [ReportBatchItemFailures]
            BisectBatchOnFunctionError: true
            MaximumRetryAttempts: 100
            MaximumRecordAgeInSeconds: 21600
            DestinationConfig: {OnFailure: {Destination: !GetAtt IndexerFailures.Arn}}
            FilterCriteria:
              Filters:
                # A user's turn or a reply; a deletion; a thread that begins with rows, as a fork does; a swept one.
                - Pattern: '{"eventName": ["INSERT"], "dynamodb": {"Keys": {"sk": {"S": [{"prefix": "row#"}]}}, "NewImage": {"kind": {"S": ["input", "reply"]}, "lease_id": {"S": [{"exists": true}]}}}}'
                - Pattern: '{"dynamodb": {"Keys": {"sk": {"S": ["thread"]}}, "NewImage": {"deleted_at": {"N": [{"exists": true}]}}}}'
                - Pattern: '{"eventName": ["INSERT"], "dynamodb": {"Keys": {"sk": {"S": ["thread"]}}, "NewImage": {"last_seq": {"N": [{"anything-but": ["0"]}]}}}}'
                - Pattern: '{"eventName": ["REMOVE"], "dynamodb": {"Keys": {"sk": {"S": ["thread"]}}}}'

  # Its messages say which records were given up on. They hold no text.
  IndexerFailures:
    Type: AWS::SQS::Queue
    Condition: HasSearch
    Properties: {MessageRetentionPeriod: 1209600, SqsManagedSseEnabled: true}

  # Permissions. DynamoDB checks a transaction as the puts, updates and deletes that it holds.

  LogPolicy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - {Effect: Allow, Action: [logs:CreateLogStream, logs:PutLogEvents], Resource: !GetAtt Logs.Arn}

  RequestPolicy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action:
              - dynamodb:GetItem
              - dynamodb:BatchGetItem
              - dynamodb:Query
              - dynamodb:PutItem
              - dynamodb:BatchWriteItem
              - dynamodb:UpdateItem
              - dynamodb:DeleteItem
            Resource: !GetAtt Table.Arn
          - Effect: Allow
            Action: secretsmanager:GetSecretValue
            Resource: [!Ref MasterKeySecret, !Ref SettingsSecret]

  SearchPolicy:
    Type: AWS::IAM::ManagedPolicy
    Condition: HasSearch
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: bedrock:InvokeModel
            Resource: # a call needs both the model and the project
              - !Sub arn:${AWS::Partition}:bedrock:${AWS::Region}::foundation-model/amazon.titan-embed-text-v2:0
              - !Sub arn:${AWS::Partition}:bedrock:${AWS::Region}:${AWS::AccountId}:project/default
          # A query that filters, or returns metadata, needs both.
          - {Effect: Allow, Action: [s3vectors:QueryVectors, s3vectors:GetVectors], Resource: !GetAtt VectorIndex.IndexArn}

  ToolsRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{Effect: Allow, Principal: {Service: lambda.amazonaws.com}, Action: sts:AssumeRole}]
      ManagedPolicyArns:
        - !Ref LogPolicy
        - !Ref RequestPolicy
        - !If
          - InVpc
          - !Sub arn:${AWS::Partition}:iam::aws:policy/service-role/AWSLambdaVPCAccessExecutionRole
          - !Ref AWS::NoValue
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - {Effect: Allow, Action: dynamodb:Query, Resource: !Sub "${Table.Arn}/index/by_key"}
              - {Effect: Allow, Action: [kms:GenerateDataKey, kms:Decrypt], Resource: !GetAtt Key.Arn}

  ThreadsRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{Effect: Allow, Principal: {Service: lambda.amazonaws.com}, Action: sts:AssumeRole}]
      ManagedPolicyArns: [!Ref LogPolicy, !Ref RequestPolicy, !If [HasSearch, !Ref SearchPolicy, !Ref AWS::NoValue]]
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - {Effect: Allow, Action: dynamodb:Query, Resource: !Sub "${Table.Arn}/index/*"}
              - {Effect: Allow, Action: [s3:GetObject, s3:PutObject], Resource: !Sub "${Bucket.Arn}/*"}

  DispatchRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{Effect: Allow, Principal: {Service: lambda.amazonaws.com}, Action: sts:AssumeRole}]
      ManagedPolicyArns:
        - !Ref LogPolicy
        - !Ref RequestPolicy
        - !If
          - InVpc
          - !Sub arn:${AWS::Partition}:iam::aws:policy/service-role/AWSLambdaVPCAccessExecutionRole
          - !Ref AWS::NoValue
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - {Effect: Allow, Action: dynamodb:Query, Resource: !Sub "${Table.Arn}/index/*"}
              - {Effect: Allow, Action: [s3:GetObject, s3:PutObject], Resource: !Sub "${Bucket.Arn}/*"}
              - {Effect: Allow, Action: [kms:GenerateDataKey, kms:Decrypt], Resource: !GetAtt Key.Arn}
              - Effect: Allow
                # These also cover Converse. The first is for models that cannot stream with tools.
                Action: [bedrock:InvokeModel, bedrock:InvokeModelWithResponseStream]
                Resource:
                  - !Sub arn:${AWS::Partition}:bedrock:*:${AWS::AccountId}:project/default
                  - !Sub arn:${AWS::Partition}:bedrock:*::foundation-model/*
                  - !Sub arn:${AWS::Partition}:bedrock:*:${AWS::AccountId}:inference-profile/*
                  - !Sub arn:${AWS::Partition}:bedrock:*:${AWS::AccountId}:application-inference-profile/*
                  - !Sub arn:${AWS::Partition}:bedrock:*:${AWS::AccountId}:provisioned-model/*
                  - !Sub arn:${AWS::Partition}:bedrock:*:${AWS::AccountId}:custom-model-deployment/*
                  - !Sub arn:${AWS::Partition}:bedrock:*:${AWS::AccountId}:prompt-router/*
                  - !Sub arn:${AWS::Partition}:bedrock:*:${AWS::AccountId}:default-prompt-router/*
              - Effect: Allow
                Action:
                  - bedrock-agentcore:StartCodeInterpreterSession
                  - bedrock-agentcore:InvokeCodeInterpreter
                  - bedrock-agentcore:StopCodeInterpreterSession
                # AWS's own sandbox, which belongs to the account "aws". A custom one may carry a role.
                Resource: !Sub arn:${AWS::Partition}:bedrock-agentcore:*:aws:code-interpreter/aws.codeinterpreter.v1

  SweeperRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{Effect: Allow, Principal: {Service: lambda.amazonaws.com}, Action: sts:AssumeRole}]
      ManagedPolicyArns: [!Ref LogPolicy]
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action:
                  - dynamodb:GetItem
                  - dynamodb:BatchGetItem
                  - dynamodb:Query
                  - dynamodb:Scan
                  - dynamodb:UpdateItem
                  - dynamodb:DeleteItem
                Resource: !GetAtt Table.Arn
              - {Effect: Allow, Action: dynamodb:Query, Resource: !Sub "${Table.Arn}/index/by_account"}
              - {Effect: Allow, Action: s3:ListBucket, Resource: !GetAtt Bucket.Arn}
              - {Effect: Allow, Action: s3:DeleteObject, Resource: !Sub "${Bucket.Arn}/*"}

  IndexerRole:
    Type: AWS::IAM::Role
    Condition: HasSearch
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{Effect: Allow, Principal: {Service: lambda.amazonaws.com}, Action: sts:AssumeRole}]
      ManagedPolicyArns: [!Ref LogPolicy, !Ref SearchPolicy]
      Policies:
        - PolicyName: own
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: [dynamodb:DescribeStream, dynamodb:GetRecords, dynamodb:GetShardIterator, dynamodb:ListStreams]
                Resource: !Sub ${Table.Arn}/stream/*
              - {Effect: Allow, Action: [dynamodb:GetItem, dynamodb:Query], Resource: !GetAtt Table.Arn}
              - {Effect: Allow, Action: dynamodb:Query, Resource: !Sub "${Table.Arn}/index/by_account"}
              - {Effect: Allow, Action: s3:GetObject, Resource: !Sub "${Bucket.Arn}/*"}
              - {Effect: Allow, Action: [s3vectors:PutVectors, s3vectors:DeleteVectors], Resource: !GetAtt VectorIndex.IndexArn}
              - {Effect: Allow, Action: sqs:SendMessage, Resource: !GetAtt IndexerFailures.Arn}

  # Logs and alarms

  Logs:
    Type: AWS::Logs::LogGroup
    Properties: {RetentionInDays: !Ref LogRetentionDays}

  Alarms:
    Type: AWS::SNS::Topic

  AlarmSubscription:
    Type: AWS::SNS::Subscription
    Condition: HasAlarmEmail
    Properties: {TopicArn: !Ref Alarms, Protocol: email, Endpoint: !Ref AlarmEmail}

  # This is also how a crash or a throttle of the tools and threads functions shows.
  ApiErrors:
    Type: AWS::CloudWatch::Alarm
    Properties: {AlarmDescription: The API is answering 5xx,
      Namespace: AWS/ApiGateway, MetricName: 5XXError, Threshold: 5,
      Dimensions: [{Name: ApiName, Value: !Ref "AWS::StackName"}],
      Statistic: Sum, Period: 300, EvaluationPeriods: 1, ComparisonOperator: GreaterThanOrEqualToThreshold,
      TreatMissingData: notBreaching, AlarmActions: [!Ref Alarms]}

  TurnErrors:
    Type: AWS::CloudWatch::Alarm
    Properties: {AlarmDescription: Turns are failing,
      Namespace: threadgate, MetricName: TurnErrors, Threshold: 5,
      Dimensions: [{Name: service, Value: !Ref "AWS::StackName"}],
      Statistic: Sum, Period: 300, EvaluationPeriods: 1, ComparisonOperator: GreaterThanOrEqualToThreshold,
      TreatMissingData: notBreaching, AlarmActions: [!Ref Alarms]}

  DispatchErrors:
    Type: AWS::CloudWatch::Alarm
    Properties: {AlarmDescription: The dispatch function crashed or timed out,
      Namespace: AWS/Lambda, MetricName: Errors, Threshold: 1,
      Dimensions: [{Name: FunctionName, Value: !Ref DispatchFunction}],
      Statistic: Sum, Period: 300, EvaluationPeriods: 1, ComparisonOperator: GreaterThanOrEqualToThreshold,
      TreatMissingData: notBreaching, AlarmActions: [!Ref Alarms]}

  DispatchThrottles:
    Type: AWS::CloudWatch::Alarm
    Properties: {AlarmDescription: Lambda refused a turn. Raise the account's concurrency quota,
      Namespace: AWS/Lambda, MetricName: Throttles, Threshold: 1,
      Dimensions: [{Name: FunctionName, Value: !Ref DispatchFunction}],
      Statistic: Sum, Period: 300, EvaluationPeriods: 1, ComparisonOperator: GreaterThanOrEqualToThreshold,
      TreatMissingData: notBreaching, AlarmActions: [!Ref Alarms]}

  SweeperErrors:
    Type: AWS::CloudWatch::Alarm
    Properties: {AlarmDescription: The sweeper could not remove something,
      Namespace: AWS/Lambda, MetricName: Errors, Threshold: 1,
      Dimensions: [{Name: FunctionName, Value: !Ref SweeperFunction}],
      Statistic: Sum, Period: 300, EvaluationPeriods: 1, ComparisonOperator: GreaterThanOrEqualToThreshold,
      TreatMissingData: notBreaching, AlarmActions: [!Ref Alarms]}

  IndexerGaveUp:
    Type: AWS::CloudWatch::Alarm
    Condition: HasSearch
    Properties: {AlarmDescription: Some changes never reached the search index. Reindex and then purge the queue,
      Namespace: AWS/SQS, MetricName: ApproximateNumberOfMessagesVisible, Threshold: 1,
      Dimensions: [{Name: QueueName, Value: !GetAtt IndexerFailures.QueueName}],
      Statistic: Maximum, Period: 300, EvaluationPeriods: 1, ComparisonOperator: GreaterThanOrEqualToThreshold,
      TreatMissingData: ignore, AlarmActions: [!Ref Alarms]}

  IndexerBehind:
    Type: AWS::CloudWatch::Alarm
    Condition: HasSearch
    Properties: {AlarmDescription: The search index is five minutes behind,
      Namespace: AWS/Lambda, MetricName: IteratorAge, Threshold: 300000,
      Dimensions: [{Name: FunctionName, Value: !Ref IndexerFunction}],
      Statistic: Maximum, Period: 300, EvaluationPeriods: 1, ComparisonOperator: GreaterThanOrEqualToThreshold,
      TreatMissingData: notBreaching, AlarmActions: [!Ref Alarms]}

  TableReadThrottles:
    Type: AWS::CloudWatch::Alarm
    Properties: {AlarmDescription: DynamoDB is throttling reads,
      Namespace: AWS/DynamoDB, MetricName: ReadThrottleEvents, Threshold: 10,
      Dimensions: [{Name: TableName, Value: !Ref Table}],
      Statistic: Sum, Period: 300, EvaluationPeriods: 1, ComparisonOperator: GreaterThanOrEqualToThreshold,
      TreatMissingData: notBreaching, AlarmActions: [!Ref Alarms]}

  TableWriteThrottles:
    Type: AWS::CloudWatch::Alarm
    Properties: {AlarmDescription: DynamoDB is throttling writes,
      Namespace: AWS/DynamoDB, MetricName: WriteThrottleEvents, Threshold: 10,
      Dimensions: [{Name: TableName, Value: !Ref Table}],
      Statistic: Sum, Period: 300, EvaluationPeriods: 1, ComparisonOperator: GreaterThanOrEqualToThreshold,
      TreatMissingData: notBreaching, AlarmActions: [!Ref Alarms]}

Outputs:
  Url:
    Description: The gateway's base URL
    Value: !Sub https://${Api}.execute-api.${AWS::Region}.${AWS::URLSuffix}/prod
  ReadMasterKey:
    Description: Prints the master key
    Value: !Sub aws secretsmanager get-secret-value --region ${AWS::Region} --secret-id ${MasterKeySecret} --query SecretString --output text
  SetProviderKeys:
    Description: Stores the JSON object in keys.json as the providers' keys, in place of those there now
    Value: !Sub aws secretsmanager put-secret-value --region ${AWS::Region} --secret-id ${SettingsSecret} --secret-string file://keys.json
  Reindex:
    Condition: HasSearch
    Description: Brings the search index up to date with every thread
    Value: !Sub 'aws lambda invoke --region ${AWS::Region} --function-name ${IndexerFunction} --cli-read-timeout 0 --cli-binary-format raw-in-base64-out --payload ''{"reindex": {}}'' reindex.json'
  LogGroup:
    Description: Where every function logs
    Value: !Ref Logs
  AlarmTopic:
    Description: The SNS topic that alarms go to
    Value: !Ref Alarms
  RetainedResources:
    Description: The table, bucket and key, which outlive the stack
    Value: !Sub ${Table} ${Bucket} ${Key}
